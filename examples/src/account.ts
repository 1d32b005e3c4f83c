import { type Billing, ok, type Schemas } from "./client.ts";

type Account = Schemas["Account"];

export async function describePlan(billing: Billing): Promise<string> {
  const { tier, subscription } = await ok(billing.GET("/me/subscription"));
  if (subscription?.needs_payment) return `${tier}: your last payment failed`;
  if (subscription?.scheduled_change) return `${tier}, changes on ${subscription.scheduled_change.effective_at}`;
  if (subscription?.will_renew) return `${tier}, renews on ${subscription.next_billing_date}`;
  return subscription?.access_ends_at ? `${tier}, ends on ${subscription.access_ends_at}` : tier;
}

export async function changePlan(
  billing: Billing,
  product_id: string,
  confirm: (preview: Schemas["Preview"]) => boolean,
): Promise<Account | undefined> {
  const preview = await ok(billing.POST("/me/subscription/preview", { body: { product_id } }));
  return confirm(preview) ? ok(billing.POST("/me/subscription/change", { body: { product_id } })) : undefined;
}

export const cancel = (billing: Billing): Promise<Account> => ok(billing.POST("/me/subscription/cancel"));
export const resume = (billing: Billing): Promise<Account> => ok(billing.POST("/me/subscription/resume"));

/** Send the browser to the URL that this returns. */
export async function fixCard(billing: Billing): Promise<string> {
  const { payment_url } = await ok(billing.POST("/me/subscription/payment-method"));
  return payment_url;
}

/** Null is unlimited. */
export async function creditsLeft(billing: Billing, name: string): Promise<number | null | undefined> {
  const { meters } = await ok(billing.GET("/me/usage"));
  return meters.find(({ meter }) => meter === name)?.remaining;
}
