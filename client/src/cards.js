// What the pricing page says about each tier and product. `plans.js` draws it.

import { cycleOf } from "./catalog.js";
import { capitalized } from "./speaker.js";

/** @import { View } from "./element.js" */
/** @import { Schemas } from "./store.js" */
/** @typedef {Schemas["Product"] & { price: number }} Priced */
/** @typedef {{ tier: Schemas["Tier"], month?: Priced, year?: Priced, extras: Priced[] }} Card */

/** @type {(view: View, id: string) => Schemas["Offer"] | undefined} */
export const offerOf = ({ state }, id) => state.offers?.items.find((it) => it.product_id === id);

/**
 * Those with a known price, less any that the service would not sell.
 * @template {Schemas["Product"]} Product
 * @param {View} view
 * @param {Product[]} products
 */
export const buyable = (view, products) => /** @type {(Product & Priced)[]} */ (
  products.filter((it) => typeof it.price === "number" && (!view.state.offers || offerOf(view, it.product_id))));

/** After its own discount. @param {Priced} product */
export const amountDue = ({ price, discount_bps }) => Math.round(price * (1 - (discount_bps ?? 0) / 10_000));

/** @type {(product: Priced | undefined, interval: string) => boolean} */
export const isEvery = (product, interval) => product?.interval === interval && (product.interval_count ?? 1) === 1;

/**
 * A card leads with one product for each side of the switch. Its tier's other products are extras.
 * @param {View} view
 * @returns {Card[]}
 */
export function tierCards(view) {
  const own = view.state.account?.subscription?.product_id;
  return (view.state.plans?.tiers ?? []).filter((tier) => tier.is_listed !== false).flatMap((tier) => {
    const products = buyable(view, tier.products);
    const pick = (/** @type {string} */ interval) =>
      products.find((it) => isEvery(it, interval) && it.product_id === own) ?? products.find((it) => isEvery(it, interval));
    const month = pick("month") ?? pick("year") ?? products.find((it) => it.interval) ?? products[0];
    const year = pick("year") ?? month;
    const isByContact = tier.product_ids.length === 0 && tier.title && view.attribute("contact-url");
    return month || tier.is_free || isByContact ? { tier, month, year, extras: products.filter((it) => it !== month && it !== year) } : [];
  });
}

/**
 * The tier's highlights, or else lines made from its allowances and features.
 * @param {View} view
 * @param {Schemas["Tier"]} tier
 */
export function linesOf({ say, name, noun, number, period }, tier) {
  const highlights = say(`tier.${tier.name}.highlights`, {}, tier.highlights?.join("\n") ?? "");
  if (highlights) return highlights.split("\n").filter(Boolean);
  const included = tier.allowances.filter(({ amount }) => amount !== 0).map((it) => {
    const values = { amount: number(it.amount ?? 0), meter: name("meter", it.meter, it.amount), period: period(it.period) };
    if (typeof it.amount !== "number") return say("unlimited", values);
    const allowance = say(it.period === "once" ? "allowance" : "allowance_per", values);
    return it.is_per_seat ? say("for_each_seat", { allowance }) : allowance;
  });
  const described = Object.entries(tier.features).filter(([, value]) => value && typeof value !== "object").map(([key, value]) => {
    const values = { name: noun(key, value), value: typeof value === "number" ? number(value) : typeof value === "string" ? value : "" };
    const isUnlimited = value === -1 || value === "unlimited";
    return say(`feature.${key}`, values, isUnlimited ? say("unlimited", { meter: values.name }) : capitalized(say("feature", values).trim()));
  });
  return [...included, ...described].filter(Boolean);
}

/** Such as "30 days". @type {(view: View, seconds: number) => string} */
export const lengthOf = ({ period }, seconds) =>
  seconds < 86_400 ? period("hour", Math.ceil(seconds / 3600)) : seconds % 31_557_600 === 0 ? period("year", seconds / 31_557_600) : period("day", Math.floor(seconds / 86_400));

/** Such as "$19 / month". @type {(view: View, product: Priced) => string} */
export const priceInFull = (view, product) =>
  `${view.price(amountDue(product), product.currency)} ${cycleOf(view, product.interval, product.interval_count)}`;

/** @type {(view: View, product: Priced, cycle: string) => string} */
const perSeat = ({ say }, product, cycle) => (product.is_per_seat ? say("per_seat", { cycle }) : cycle);

/** Such as "$19 / seat / month", where nothing else says that it is for one seat. @type {(view: View, product: Priced) => string} */
export const priceOfOne = (view, product) =>
  `${view.price(amountDue(product), product.currency)} ${perSeat(view, product, cycleOf(view, product.interval, product.interval_count))}`;

/**
 * The large price. A yearly one is shown by the month, so that it compares.
 * @param {View} view
 * @param {Priced} product
 */
export function headline(view, product) {
  const months = isEvery(product, "year") ? 12 : 1;
  const share = (/** @type {number} */ amount) => view.price(Math.round(amount / months), product.currency);
  return {
    before: product.pay_what_you_want ? view.say("from") : "",
    struck: product.discount_bps ? share(product.price) : "",
    amount: share(amountDue(product)),
    after: perSeat(view, product, months > 1 ? cycleOf(view, "month") : cycleOf(view, product.interval, product.interval_count)),
  };
}

/**
 * The small print under a price.
 * @param {View} view
 * @param {Priced} product
 * @param {Priced} [monthly] To compare a yearly price with.
 */
export function termsOf(view, product, monthly) {
  const { say, price, period } = view;
  const { currency, trial_amount, valid_for_seconds: seconds } = product;
  const offer = offerOf(view, product.product_id);
  const days = !offer || offer.action === "sign_up" ? product.trial_period_days : offer.trial_period_days;
  const isYearly = isEvery(product, "year");
  const saved = isYearly && monthly && isEvery(monthly, "month") && monthly.currency === currency ? 1 - amountDue(product) / (12 * amountDue(monthly)) : 0;
  const billed = isYearly ? say(product.is_per_seat ? "billed_yearly_per_seat" : "billed_yearly", { price: price(amountDue(product), currency) })
    : isEvery(product, "month") ? say("billed_monthly")
    : product.interval ? "" : seconds ? say("pass", { period: lengthOf(view, seconds) }) : say("for_life");
  const notes = [
    product.is_usage_based && say("plus_usage"),
    !!days && say(trial_amount ? "paid_trial" : "trial", { period: period("day", days), price: price(trial_amount, currency) }),
    offer?.ends_subscription && say("ends_subscription"),
  ];
  return { billed, saving: saved >= 0.005 ? say("saving", { percent: view.percent(saved) }) : "", notes: notes.filter(Boolean).join("\n") };
}
