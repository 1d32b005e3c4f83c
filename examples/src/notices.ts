import type { SupabaseClient } from "@supabase/supabase-js";
import { Webhook } from "standardwebhooks";

/** As far as this function reads it. */
interface Notice {
  type: string;
  data: { user_id: string; amount: number; currency: string };
}

/** An edge function: `Deno.serve((request) => takeNotice(request, admin, Deno.env.get("APP_WEBHOOK_SECRET")!))`. */
export async function takeNotice(request: Request, admin: SupabaseClient, secret: string): Promise<Response> {
  let notice: Notice;
  try {
    notice = new Webhook(secret).verify(await request.text(), Object.fromEntries(request.headers)) as Notice;
  } catch {
    return new Response("Bad signature", { status: 401 });
  }
  if (notice.type === "payment.succeeded") {
    const { user_id, amount, currency } = notice.data;
    // The notice's id is the row's key, so a repeat pays nothing twice.
    const commission = { notice_id: request.headers.get("webhook-id"), user_id, amount: Math.floor(amount / 10), currency };
    await admin.from("commissions").upsert(commission, { ignoreDuplicates: true }).throwOnError();
  }
  return new Response(null, { status: 204 });
}
