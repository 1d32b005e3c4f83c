import type { SupabaseClient } from "@supabase/supabase-js";

/** On a server, for any user. One who never paid has the free tier. */
export async function tierOf(admin: SupabaseClient, user_id: string): Promise<string> {
  const { data } = await admin.rpc("billing_access", { user_ids: [user_id] }).throwOnError();
  return data[0].tier;
}
