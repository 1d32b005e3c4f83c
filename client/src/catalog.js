// What both elements say about a product or a subscription.

/** @import { View } from "./element.js" */
/** @import { State } from "./store.js" */

/**
 * @param {State} state
 * @param {string} id
 */
export const findSubscription = ({ account, subscriptions }, id) =>
  [account?.subscription, ...(subscriptions?.items ?? [])].find((it) => it?.subscription_id === id);

/**
 * Also of one that is no longer sold.
 * @param {View} view
 * @param {string} id
 */
export function productName(view, id) {
  const tier = view.state.plans?.tiers.find((it) => it.product_ids.includes(id));
  return view.product(tier?.products.find((it) => it.product_id === id) ?? { product_id: id }, tier ? view.tier(tier.name) : view.say("plan"));
}

/** @type {(view: View, name: string, quantity?: number | null) => string} */
export const timesQuantity = ({ say, number }, name, quantity) => (quantity && quantity > 1 ? say("times", { quantity: number(quantity), name }) : name);

/** Such as "/ 3 months". @type {(view: View, interval?: string | null, count?: number | null) => string} */
export const cycleOf = ({ say, period }, interval, count) =>
  interval ? say("per", { period: period(interval, count && count > 1 ? count : undefined) }) : say("once");
