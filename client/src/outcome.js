// How a checkout ended. The return URL only says which purchase to look at; the service says the rest.

/** @import { Schemas, State } from "./store.js" */
/** @import { Trip } from "./trips.js" */

/**
 * @typedef {object} Outcome
 * @property {"checking" | "processing" | "succeeded" | "failed"} status `checking` until the service knows the purchase.
 * @property {string[]} product_ids
 * @property {string | null} tier The user's tier now.
 * @property {string | null} payment_id
 * @property {string | null} subscription_id
 */

export const CHECKOUT_EVENT = "billing-checkout";
/** A payment settles within this, so a link to an older one is a bookmark. */
const NEWS_FOR_MS = 72 * 3_600_000;

/**
 * Null if there is nothing to say.
 * @param {Trip} trip
 * @param {State} state
 * @param {boolean} isStillLooking
 * @returns {Outcome | null}
 */
export function outcomeOf(trip, { account, payments, subscriptions }, isStillLooking) {
  const payment = payments?.items.find((it) => (trip.payment_id ? it.payment_id === trip.payment_id : it.subscription_id === trip.subscription_id));
  const subscription = subscriptions?.items.find((it) => it.subscription_id === (trip.subscription_id ?? payment?.subscription_id));
  const since = Date.parse((subscription ?? payment)?.created_at ?? "");
  const status = statusOf(subscription, payment) ?? (trip.to && isStillLooking && "checking");
  if (!status || Date.now() - since > NEWS_FOR_MS) return null;
  return {
    status,
    product_ids: subscription ? [subscription.product_id] : (payment?.product_ids ?? []),
    tier: account?.tier ?? null,
    payment_id: payment?.payment_id ?? null,
    subscription_id: subscription?.subscription_id ?? null,
  };
}

/**
 * @param {Schemas["Subscription"] | undefined} subscription
 * @param {Schemas["Payment"] | undefined} payment
 */
function statusOf(subscription, payment) {
  if (subscription?.status === "active") return "succeeded";
  if (subscription?.status === "failed" || ["failed", "cancelled"].includes(payment?.status ?? "")) return "failed";
  if (payment?.status === "processing") return "processing";
  if (payment?.status !== "succeeded" || payment.refund_status === "full" || payment.dispute_status) return undefined;
  // A subscription's payment can come before it is active, and then there is nothing to say yet.
  return payment.subscription_id ? undefined : "succeeded";
}
