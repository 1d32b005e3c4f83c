import type { SupabaseClient } from "@supabase/supabase-js";
import createClient, { type Client } from "openapi-fetch";
import type { components, paths } from "./billing-api.ts";

export type Billing = Client<paths>;
export type Schemas = components["schemas"];

/** Calls the service as whoever is signed in. */
export function connect(baseUrl: string, supabase: SupabaseClient): Billing {
  const billing = createClient<paths>({ baseUrl });
  billing.use({
    async onRequest({ request }): Promise<void> {
      const { session } = (await supabase.auth.getSession()).data;
      if (session) request.headers.set("Authorization", `Bearer ${session.access_token}`);
    },
  });
  return billing;
}

/** The reply, or else an error whose `cause` is the service's code. */
export async function ok<T>(call: Promise<{ data?: T; error?: Schemas["Error"] }>): Promise<T> {
  const { data, error } = await call;
  if (data === undefined) throw new Error(error?.error, { cause: error?.code });
  return data;
}
