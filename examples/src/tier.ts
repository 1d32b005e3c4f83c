import type { SupabaseClient } from "@supabase/supabase-js";
import { SCHEMA } from "./schema.ts";

/** On a server, for any user. One who never paid has the free tier. */
export async function tierOf(admin: SupabaseClient, user_id: string): Promise<string> {
  const { data } = await admin.schema(SCHEMA).rpc("billing_access", { user_ids: [user_id] }).throwOnError();
  return data[0].tier;
}
