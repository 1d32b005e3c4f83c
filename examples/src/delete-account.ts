import type { SupabaseClient } from "@supabase/supabase-js";
import { forCaller } from "./caller.ts";
import { SCHEMA } from "./schema.ts";

/** An edge function: `Deno.serve((request) => deleteAccount(request, admin))`. */
export function deleteAccount(request: Request, admin: SupabaseClient): Promise<Response> {
  return forCaller(request, admin, async (user_id) => {
    // First, so that no deleted user goes on being billed.
    await admin.schema(SCHEMA).rpc("billing_erase", { user_id }).throwOnError();
    const { error } = await admin.auth.admin.deleteUser(user_id);
    if (error) throw error;
    return new Response(null, { status: 204 });
  });
}
