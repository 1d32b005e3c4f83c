// What both elements say about a product or a subscription.

import { capitalized } from "./speaker.js";

/** @import { View } from "./element.js" */
/** @import { State } from "./store.js" */

/**
 * @param {State} state
 * @param {string} id
 */
export const findSubscription = ({ account, subscriptions }, id) =>
  [account?.subscription, ...(subscriptions?.items ?? [])].find((it) => it?.subscription_id === id);

/** @type {(view: Pick<View, "say" | "noun" | "state">, name: string) => string} */
export const tierTitle = ({ say, noun, state }, name) =>
  say(`tier.${name}`, {}, state.plans?.tiers.find((it) => it.name === name)?.title || capitalized(noun(name)));

/**
 * Its tier's title, with the cycle where the tier has several. Also of one that is no longer sold.
 * @param {View} view
 * @param {string} id
 */
export function productName(view, id) {
  const tier = view.state.plans?.tiers.find((it) => it.product_ids.includes(id));
  if (!tier) return view.product(view.state.plans?.packs.find((it) => it.product_id === id) ?? { product_id: id }, view.say("plan"));
  const [name, own] = [tierTitle(view, tier.name), tier.products.find((it) => it.product_id === id)];
  const cycle = own?.interval_count === 1 && tier.products.some((it) => it.interval && it.interval !== own.interval) && own.interval;
  return view.say(`product.${id}`, {}, cycle ? view.say(`cycle.${cycle}`, { name }, name) : name);
}

/** @type {(view: View, name: string, quantity?: number | null) => string} */
export const timesQuantity = ({ say, number }, name, quantity) => (quantity && quantity > 1 ? say("times", { quantity: number(quantity), name }) : name);

/** Such as "/ 3 months". @type {(view: View, interval?: string | null, count?: number | null) => string} */
export const cycleOf = ({ say, period }, interval, count) =>
  interval ? say("per", { period: period(interval, count && count > 1 ? count : undefined) }) : say("once");

/**
 * What to tell a buyer who is back from checkout.
 * @param {View} view
 */
export function outcomeNews(view) {
  if (!view.state.checkout) return undefined;
  const { status, product_ids: [id = ""] } = view.state.checkout;
  const tier = view.state.plans?.tiers.find((it) => it.product_ids.includes(id));
  const isPack = view.state.plans?.packs.some((it) => it.product_id === id);
  const key = status !== "succeeded" ? status : tier ? "plan" : isPack ? "pack" : "paid";
  const text = view.say(`checkout.${key}`, { product: tier ? tierTitle(view, tier.name) : productName(view, id) });
  return { text, tone: { succeeded: "good", failed: "bad", processing: "warn", checking: "" }[status] };
}

/** @param {State} state */
export const isTeam = ({ account }) => !!account?.user_id.startsWith("team:");
