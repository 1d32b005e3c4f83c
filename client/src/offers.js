// The button for a product, and what pressing it does.

import { offerOf, priceInFull } from "./cards.js";
import { findSubscription, isTeam, productName, timesQuantity } from "./catalog.js";
import { h } from "./element.js";
import { asBillingError } from "./service.js";
import { rememberChoice } from "./trips.js";

/** @import { Priced } from "./cards.js" */
/** @import { View } from "./element.js" */

/**
 * @param {View} view
 * @param {Priced} priced
 * @param {boolean} isLeading Whether a button that sells should stand out.
 */
export function offerButton(view, priced, isLeading, id = `offer-${priced.product_id}`) {
  const { billing, say, button, attribute } = view;
  const [{ product_id }, offer] = [priced, offerOf(view, priced.product_id)];
  const action = view.state.status === "signed_out" ? "sign_up" : offer?.action;
  if (!action) return undefined;
  const [subscription_id, product] = [offer?.subscription_id ?? "", productName(view, product_id)];
  const wish = { product_id, subscription_id, expected_action: action };
  const subscription = findSubscription(view.state, subscription_id);
  const plain = say(`action.${action}`, {}, say("action.contact"));
  // On Team's card, a bare "Resume" would not say that it is Pro which goes on billing.
  const isAboutAnother = subscription && subscription.product_id !== product_id;
  const label = isAboutAnother ? say(`first.${action}`, { product: productName(view, subscription.product_id) }, plain) : plain;
  const href = action === "sign_up" ? attribute("sign-in-url") : action === "contact" && attribute("contact-url");
  const onclick = () => rememberChoice(action === "sign_up" ? product_id : undefined);
  if (href) return h("a", { id, href, onclick, className: isLeading ? "button primary" : "button", part: "button" }, label);

  const afterwards = say("change_price", { price: timesQuantity(view, priceInFull(view, priced), offer?.quantity) });
  const change = () => changeIfConfirmed(view, { ...wish, ...(priced.is_per_seat && { quantity: offer?.quantity }) }, product, afterwards);
  /** @type {Record<string, () => Promise<unknown>>} */
  const works = {
    buy: () => checkOut(view, priced, product),
    upgrade: change,
    downgrade: change,
    keep: () => billing.change(wish),
    resume: () => billing.resume({ subscription_id }),
    fix_payment: () => billing.updateCard({ subscription_id }),
    unpause: billing.openPortal,
  };
  const work = works[action];
  return button(id, label, work && (() => (rememberChoice(), work())), isLeading && (action === "buy" || action === "upgrade"));
}

/**
 * Shows what a change would charge, and asks.
 * @param {View} view
 * @param {Parameters<View["billing"]["change"]>[0]} wish
 * @param {string} product
 * @param {string} afterwards
 */
export async function changeIfConfirmed({ billing, say, money, day, ask }, wish, product, afterwards, words = "change") {
  const isNow = wish.expected_action === "upgrade";
  for (let quote = await billing.preview(wish); ; ) {
    const values = { product, price: money(quote.amount, quote.currency), date: day(quote.effective_at) };
    if (!(await ask(say("change_title", values), `${say(`${words}_${isNow ? "now" : "later"}`, values)} ${afterwards}`.trim()))) return;
    // The question may have stood open for long.
    const agreed = quote.amount;
    if (isNow) quote = await billing.preview(wish);
    if (quote.amount <= agreed) return billing.change(wish);
  }
}

/**
 * Undefined if the question was dismissed.
 * @param {View} view
 * @param {string} id The key of its words, too.
 * @param {Record<string, string>} rules
 * @param {string} text
 */
async function askFor({ say, ask }, id, rules, text) {
  const field = Object.assign(document.createElement("input"), { id, ariaLabel: say(id), required: true }, rules);
  return (await ask(say(id), text, field)) ? field.value : undefined;
}

/** @param {View} view */
export const askForEmail = (view) => askFor(view, "email", { type: "email", pattern: ".+@.+[.].+", autocomplete: "email" }, view.say("email_why"));

/**
 * Zero if the question was dismissed.
 * @param {View} view
 * @param {number} usual
 * @param {Priced} [product]
 */
export async function askForSeats(view, usual, product) {
  const members = view.state.offers?.members ?? 1;
  const text = [product && view.say("seat_price", { price: priceInFull(view, product) }), members > 1 && view.say("seats_needed", { count: view.number(members) })];
  return Number((await askFor(view, "seats", { type: "number", min: `${members}`, max: "1000000", value: `${Math.max(usual, members)}` }, text.filter(Boolean).join(" "))) ?? 0);
}

/**
 * @param {View} view
 * @param {Priced} priced
 * @param {string} product
 */
async function checkOut(view, priced, product) {
  const [{ billing, say, ask, attribute, state }, { product_id }] = [view, priced];
  const [offer, back] = [offerOf(view, product_id), attribute("return-url")];
  if (offer?.ends_subscription && !(await ask(say("buy_title", { product }), say("ends_subscription")))) return;
  const isBeside = priced.valid_for_seconds && state.account?.active && state.account.subscription && state.plans?.tiers.some((it) => it.product_ids.includes(product_id));
  if (isBeside && !(await ask(say("buy_title", { product }), say("pass_beside")))) return;
  const quantity = priced.is_per_seat && isTeam(state) ? await askForSeats(view, offer?.quantity ?? 1, priced) : undefined;
  if (quantity === 0) return;
  const order = { product_id, quantity, ...(back && { return_url: new URL(back, location.href).href }) };
  try {
    if (!offer?.needs_email) return await billing.checkout(order);
  } catch (error) {
    if (asBillingError(error).code !== "email_required") throw error;
  }
  const email = await askForEmail(view);
  if (email) return billing.checkout({ ...order, email });
}
