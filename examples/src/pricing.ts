import { type Billing, ok, type Schemas } from "./client.ts";

export async function listPrices(billing: Billing): Promise<Schemas["Product"][]> {
  const { tiers } = await ok(billing.GET("/plans"));
  return tiers.flatMap((tier) => tier.products);
}

/** Send the browser to the URL that this returns. */
export async function buy(billing: Billing, product_id: string, return_url: string): Promise<string> {
  const { checkout_url } = await ok(billing.POST("/me/checkout", { body: { product_id, return_url } }));
  return checkout_url;
}

/** For the page at `return_url`, which is reached paid or not, and perhaps before the webhook. */
export async function tierAfterCheckout(billing: Billing): Promise<string> {
  const { tier } = await ok(billing.POST("/me/subscription/refresh"));
  return tier;
}
