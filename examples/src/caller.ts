import type { SupabaseClient } from "@supabase/supabase-js";

/** The id of the user who sent a request to an edge function. `admin` has the secret key. */
export async function callerOf(request: Request, admin: SupabaseClient): Promise<string | undefined> {
  const token = request.headers.get("Authorization")?.replace("Bearer ", "");
  return token ? (await admin.auth.getUser(token)).data.user?.id : undefined;
}
