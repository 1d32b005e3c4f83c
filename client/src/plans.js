// What <billing-plans> shows.

import { cycleOf, findSubscription, productName, timesQuantity } from "./catalog.js";
import { h } from "./element.js";
import { asBillingError } from "./store.js";

/** @import { Child, View } from "./element.js" */
/** @import { Schemas } from "./store.js" */
/** @typedef {Schemas["Product"]} Product */

/** @param {View} view */
export function plansView(view) {
  const { say, state, chosen } = view;
  if (!state.plans || (state.status !== "signed_out" && !state.offers && !state.error)) return undefined;
  const { tiers, packs } = state.plans;
  const isOffered = (/** @type {Product} */ product) => state.offers?.items.some((it) => it.product_id === product.product_id) ?? true;
  const products = tiers.flatMap((tier) => tier.products).filter(isOffered);
  const has = (/** @type {Product[]} */ some, /** @type {string} */ cycle) => some.some((it) => it.interval === cycle && isOffered(it));
  const cycle = chosen.cycle ?? (state.account?.subscription?.payment_frequency_interval === "year" ? "year" : "month");
  const otherCycle = cycle === "year" ? "month" : "year";

  const cards = tiers.flatMap((tier, index) => {
    if (index === 0 && tier.product_ids.length === 0) return freeCard(view, tier);
    const shown = tier.products.filter((it) => isOffered(it) && (it.interval !== otherCycle || !has(tier.products, cycle)));
    return shown.map((product) => productCard(view, product, perksOf(view, tier), view.tier(tier.name)));
  });
  const packCards = [...new Map(packs.filter((it) => isOffered(it) && !tiers.some((tier) => tier.product_ids.includes(it.product_id))).map((pack) => [pack.product_id, pack])).values()].map((pack) => {
    const contents = packs.filter((it) => it.product_id === pack.product_id);
    const perks = contents.map((it) => say("allowance", { amount: view.number(it.amount), meter: view.name("meter", it.meter) }));
    if (pack.valid_for_seconds) perks.push(say("valid_for", { period: view.period("day", Math.ceil(pack.valid_for_seconds / 86_400)) }));
    return productCard(view, pack, perks);
  });
  const choice = (/** @type {string} */ value, /** @type {string} */ label) =>
    h("button", { id: value, ariaPressed: `${value === cycle}`, onclick: () => view.choose("cycle", value) }, say(label));
  const sold = [...products, ...packs];
  const notes = [sold.some((it) => it.tax_inclusive === false) && say("tax"), sold.some((it) => it.varies_by_country) && say("by_country")];
  return [
    has(products, "month") && has(products, "year") &&
      h("div", { className: "switch", role: "group", ariaLabel: say("cycle") }, choice("month", "monthly"), choice("year", "yearly")),
    h("div", { className: "grid" }, ...cards),
    packCards.length > 0 && h("div", { className: "grid packs" }, ...packCards),
    notes.some(Boolean) && h("p", { className: "footnote" }, notes.filter(Boolean).join(" ")),
  ];
}

/**
 * @param {View} view
 * @param {Schemas["Tier"]} tier
 */
function perksOf({ say, name, number, period }, { allowances, features }) {
  const included = allowances.filter(({ amount }) => amount !== 0).map((it) => {
    const values = { amount: number(it.amount ?? 0), meter: name("meter", it.meter), period: period(it.period) };
    return say(typeof it.amount !== "number" ? "unlimited" : it.period === "once" ? "allowance" : "allowance_per", values);
  });
  const described = Object.entries(features).filter(([, value]) => value).map(([key, value]) => {
    const values = { name: key.replaceAll("_", " "), value: typeof value === "number" ? number(value) : typeof value === "string" ? value : "" };
    return say(`feature.${key}`, values, say("feature", values).trim());
  });
  return [...included, ...described].filter(Boolean);
}

/**
 * @param {string} title
 * @param {Child[]} price
 * @param {string[]} perks
 * @param {boolean} isCurrent
 * @param {Child} button
 */
function card(title, price, perks, isCurrent, button) {
  return h("section", { className: isCurrent ? "card current" : "card", part: "card", ariaLabel: title },
    h("h3", {}, title), h("p", { className: "price" }, ...price), h("ul", {}, ...perks.map((perk) => h("li", {}, perk))), button);
}

/**
 * @param {View} view
 * @param {Schemas["Tier"]} tier
 */
function freeCard(view, tier) {
  const isCurrent = view.state.account?.tier === tier.name;
  const button = isCurrent && view.button("free", view.say("action.current"));
  return card(view.tier(tier.name), [h("strong", {}, view.say("free"))], perksOf(view, tier), isCurrent, button);
}

/**
 * @param {View} view
 * @param {Product} product
 * @param {string[]} perks
 * @param {string} [tierName]
 */
function productCard(view, product, perks, tierName) {
  const { say, money, state } = view;
  const { product_id, price, currency, interval, interval_count: count, discount_bps: discount, trial_amount } = product;
  const offer = state.offers?.items.find((it) => it.product_id === product_id);
  const title = view.product(product, tierName);
  const cycle = cycleOf(view, interval, count);
  const due = typeof price === "number" ? money(Math.round(price * (1 - (discount ?? 0) / 10_000)), currency) : "";
  const shownPrice = !due ? [] : [
    product.pay_what_you_want && `${say("from")} `,
    !!discount && h("s", {}, money(price, currency)),
    h("strong", {}, due),
    " ",
    h("span", {}, cycle),
    product.is_usage_based && ` ${say("plus_usage")}`,
  ];
  const action = state.status === "signed_out" ? "sign_up" : offer?.action;
  const days = action === "sign_up" ? product.trial_period_days : offer?.trial_period_days;
  const trial = days ? [say(trial_amount ? "paid_trial" : "trial", { period: view.period("day", days), price: money(trial_amount, currency) })] : [];
  const button = action && offerButton(view, action, { product_id, subscription_id: offer?.subscription_id ?? "" }, title, due && `${due} ${cycle}`);
  const isCurrent = action === "current" || (!!state.account?.active && state.account.subscription?.product_id === product_id);
  return card(title, shownPrice, [...trial, ...perks, ...(offer?.ends_subscription ? [say("ends_subscription")] : [])].filter((perk) => perk !== title), isCurrent, button);
}

/**
 * @param {View} view
 * @param {string} action
 * @param {{ product_id: string, subscription_id: string }} offer
 * @param {string} product
 * @param {string} listPrice
 */
function offerButton(view, action, { product_id, subscription_id }, product, listPrice) {
  const { billing, say, money, day, ask, button, attribute } = view;
  const [id, wish] = [`offer-${product_id}`, { product_id, subscription_id, expected_action: action }];
  const subscription = findSubscription(view.state, subscription_id);
  const plain = say(`action.${action}`, {}, say("action.contact"));
  // On Team's card, a bare "Resume" would not say that it is Pro which goes on billing.
  const isAboutAnother = subscription && subscription.product_id !== product_id;
  const label = isAboutAnother ? say(`first.${action}`, { product: productName(view, subscription.product_id) }, plain) : plain;
  const href = action === "sign_up" ? attribute("sign-in-url") : action === "contact" && attribute("contact-url");
  if (href) return h("a", { id, href, className: "button primary", part: "button" }, label);

  async function changeIfConfirmed() {
    const afterwards = listPrice && say("change_price", { price: timesQuantity(view, listPrice, subscription?.quantity) });
    for (let quote = await billing.preview(wish); ; ) {
      const values = { product, price: money(quote.amount, quote.currency), date: day(quote.effective_at) };
      const text = say(action === "upgrade" ? "change_now" : "change_later", values);
      if (!(await ask(say("change_title", values), `${text} ${afterwards}`.trim()))) return;
      // The question may have stood open for long.
      const agreed = quote.amount;
      if (action === "upgrade") quote = await billing.preview(wish);
      if (quote.amount <= agreed) return billing.change(wish);
    }
  }
  /** @type {Record<string, () => Promise<unknown>>} */
  const works = {
    buy: () => checkOut(view, product_id, product),
    upgrade: changeIfConfirmed,
    downgrade: changeIfConfirmed,
    keep: () => billing.change(wish),
    resume: () => billing.resume({ subscription_id }),
    fix_payment: () => billing.updateCard({ subscription_id }),
    unpause: billing.openPortal,
  };
  return button(id, label, works[action], action === "buy" || action === "upgrade");
}

/**
 * @param {View} view
 * @param {string} product_id
 * @param {string} product
 */
async function checkOut({ billing, say, ask, attribute, state }, product_id, product) {
  const offer = state.offers?.items.find((it) => it.product_id === product_id);
  const back = attribute("return-url");
  const order = { product_id, ...(back && { return_url: new URL(back, location.href).href }) };
  if (offer?.ends_subscription && !(await ask(say("buy_title", { product }), say("ends_subscription")))) return;
  try {
    if (!offer?.needs_email) return await billing.checkout(order);
  } catch (error) {
    if (asBillingError(error).code !== "email_required") throw error;
  }
  const rules = { type: "email", required: true, pattern: ".+@.+[.].+", autocomplete: "email" };
  const field = Object.assign(document.createElement("input"), { id: "email", ariaLabel: say("email") }, rules);
  if (await ask(say("email"), say("email_why"), field)) return billing.checkout({ ...order, email: field.value });
}
