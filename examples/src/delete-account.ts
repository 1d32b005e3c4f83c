import type { SupabaseClient } from "@supabase/supabase-js";
import { callerOf } from "./caller.ts";

/** An edge function: `Deno.serve((request) => deleteAccount(request, admin))`. */
export async function deleteAccount(request: Request, admin: SupabaseClient): Promise<Response> {
  const user_id = await callerOf(request, admin);
  if (!user_id) return new Response("Sign in first", { status: 401 });

  // First, so that no deleted user goes on being billed.
  await admin.rpc("billing_erase", { user_id }).throwOnError();
  const { error } = await admin.auth.admin.deleteUser(user_id);
  if (error) throw error;
  return new Response(null, { status: 204 });
}
