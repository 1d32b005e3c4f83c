import type { SupabaseClient } from "@supabase/supabase-js";
import { forCaller } from "./caller.ts";
import { SCHEMA } from "./schema.ts";

/** An edge function: `Deno.serve((request) => generate(request, admin, work))`. */
export function generate(request: Request, admin: SupabaseClient, work: () => Promise<string>): Promise<Response> {
  return forCaller(request, admin, async (user_id) => {
    // The key is ours: a browser that chose it could repeat the work for free.
    const key = crypto.randomUUID();
    const { data: spend } = await admin.schema(SCHEMA).rpc("billing_spend", { user_id, meter: "generations", amount: 1, key }).throwOnError();
    if (!spend.ok) return Response.json({ resets_at: spend.resets_at }, { status: 402 });
    try {
      return Response.json({ result: await work(), remaining: spend.remaining });
    } catch (error) {
      await admin.schema(SCHEMA).rpc("billing_give_back", { user_id, key }).throwOnError();
      throw error;
    }
  });
}
