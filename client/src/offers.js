// The button for a product, and what pressing it does.

import { offerOf, priceInFull } from "./cards.js";
import { findSubscription, productName, timesQuantity } from "./catalog.js";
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
  const { billing, say, money, day, ask, button, attribute } = view;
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

  async function changeIfConfirmed() {
    const afterwards = say("change_price", { price: timesQuantity(view, priceInFull(view, priced), subscription?.quantity) });
    for (let quote = await billing.preview(wish); ; ) {
      const values = { product, price: money(quote.amount, quote.currency), date: day(quote.effective_at) };
      const text = say(action === "upgrade" ? "change_now" : "change_later", values);
      if (!(await ask(say("change_title", values), `${text} ${afterwards}`))) return;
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
  const work = works[action];
  return button(id, label, work && (() => (rememberChoice(), work())), isLeading && (action === "buy" || action === "upgrade"));
}

/**
 * @param {View} view
 * @param {string} product_id
 * @param {string} product
 */
async function checkOut(view, product_id, product) {
  const [{ billing, say, ask, attribute }, offer] = [view, offerOf(view, product_id)];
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
