// What <billing-plans> shows.

import { amountDue, buyable, headline, isEvery, lengthOf, linesOf, offerOf, priceOfOne, termsOf, tierCards } from "./cards.js";
import { productName, tierTitle } from "./catalog.js";
import { h } from "./element.js";
import { offerButton } from "./offers.js";
import { chosenBeforeSignIn, rememberChoice } from "./trips.js";

/** @import { Card, Priced } from "./cards.js" */
/** @import { Child, View } from "./element.js" */

/** @param {View} view */
export function plansView(view) {
  const { say, state, chosen } = view;
  if (!state.plans || (state.status !== "signed_out" && !state.offers && !state.error)) return undefined;
  const cards = tierCards(view);
  // One that buys a tier too is on that tier's card.
  const packs = buyable(view, state.plans.packs).filter((it) => !state.plans?.tiers.some((tier) => tier.product_ids.includes(it.product_id)));
  const sold = [...cards.flatMap((it) => [it.month ?? [], it.year ?? [], it.extras].flat()), ...packs];
  const wanted = sold.find((it) => it.product_id === chosenBeforeSignIn() && ["buy", "upgrade"].includes(offerOf(view, it.product_id)?.action ?? ""));
  const isYearly = (chosen.cycle ?? wanted?.interval ?? state.account?.subscription?.payment_frequency_interval) === "year";

  const choice = (/** @type {string} */ value, /** @type {string} */ label) =>
    h("button", { id: value, ariaPressed: `${(value === "year") === isYearly}`, onclick: () => view.choose("cycle", value) }, say(label));
  const grid = h("div", { className: "grid" }, ...cards.map((card) => tierCard(view, card, isYearly, cards)));
  grid.dataset.count = `${cards.length}`;
  // Every price has the size at which the longest fits.
  const lengths = cards.flatMap((it) => [it.month, it.year]).map((product) => {
    const { before, struck, amount, after } = bigPrice(view, product, cards);
    return amount.length + 0.4 * (before + struck + after).length + 0.5;
  });
  grid.style.setProperty("--letters", `${Math.max(1, ...lengths)}`);
  grid.style.setProperty("--longest-word", `${Math.max(1, ...cards.flatMap((it) => tierTitle(view, it.tier.name).split(/[\s-]/)).map((word) => word.length))}`);
  const packIds = [...new Set(packs.map((it) => it.product_id))];
  const notes = [sold.some((it) => it.tax_inclusive === false) && say("tax"), sold.some((it) => it.varies_by_country) && say("by_country")];
  return [
    h("h2", { className: "unseen" }, say("plans")),
    wanted && choiceNotice(view, wanted),
    cards.some((it) => it.month !== it.year && isEvery(it.year, "year")) &&
      h("div", { className: "switch", role: "group", ariaLabel: say("cycle") }, choice("month", "monthly"), choice("year", "yearly")),
    grid,
    packs.length > 0 && cards.length > 1 && h("p", { className: "more" }, h("b", {}, say("packs"))),
    packs.length > 0 && h("div", { className: "packs" }, ...packIds.map((id) => packCard(view, packs.filter((it) => it.product_id === id)))),
    notes.some(Boolean) && h("p", { className: "footnote" }, notes.filter(Boolean).join(" ")),
  ];
}

/**
 * @param {View} view
 * @param {Priced} product
 */
function choiceNotice(view, product) {
  const button = offerButton(view, product, true, "continue");
  if (button) button.textContent = view.say("continue");
  return h("div", { id: "choice", className: "notice line" },
    h("span", {}, view.say("chosen", { product: productName(view, product.product_id), price: priceOfOne(view, product) })),
    button,
    view.button("forget", view.say("dismiss"), async () => rememberChoice()));
}

/**
 * Without a product it is zero, in the currency of the other cards.
 * @param {View} view
 * @param {Priced | undefined} product
 * @param {Card[]} cards
 */
function bigPrice(view, product, cards) {
  const currency = cards.find((it) => it.month)?.month?.currency;
  return product ? headline(view, product) : { before: "", struck: "", amount: view.price(0, currency) || view.say("free"), after: "" };
}

/**
 * Takes the room of the longer of two texts.
 * @param {string} className
 * @param {Child} shown
 * @param {string | null | undefined} other
 */
function steady(className, shown, other) {
  const made = h("div", { className: `steady ${className}` }, shown);
  if (other) made.dataset.other = other;
  return made;
}

/**
 * @param {View} view
 * @param {Card} card
 * @param {boolean} isYearly
 * @param {Card[]} cards
 */
function tierCard(view, { tier, month, year, extras }, isYearly, cards) {
  const { say } = view;
  const [product, other] = isYearly ? [year, month] : [month, year];
  const badgeOf = (/** @type {Card["tier"]} */ it) => say(`tier.${it.name}.badge`, {}, it.badge ?? "");
  const [title, badge, isCurrent] = [tierTitle(view, tier.name), badgeOf(tier), view.state.account?.tier === tier.name];
  const isLeading = !!badge || !cards.some((it) => badgeOf(it.tier));
  const { before, struck, amount, after } = bigPrice(view, product, cards);
  const button = product ? offerButton(view, product, isLeading) : plainButton(view, tier, isCurrent);
  const className = ["card", badge && "featured", isCurrent && "current"].filter(Boolean).join(" ");
  return h("section", { className, part: badge ? "card featured" : "card", ariaLabel: title },
    h("div", { className: "title" }, h("h3", {}, title)),
    badge && h("p", { className: "ribbon", part: "badge" }, badge),
    h("p", { className: "description soft" }, say(`tier.${tier.name}.description`, {}, tier.description ?? "")),
    h("p", { className: "price" }, h("span", {},
      before && h("small", {}, `${before} `), struck && h("s", {}, struck), struck && " ",
      h("strong", { className: "amount" }, product || tier.is_free ? amount : say("custom")), after && h("small", {}, ` ${after}`))),
    steady("soft", product && termsLine(view, product, month), other && termsLine(view, other, month).textContent),
    steady("action", button, other && offerButton(view, other, false)?.textContent),
    h("div", { className: "details" },
      h("ul", {}, ...linesOf(view, tier).map((line) => h("li", {}, line))),
      ...extras.map((extra) => h("div", { className: "extra" },
        h("div", {}, h("b", {}, say("or", { price: priceOfOne(view, extra) })), h("div", { className: "soft" }, termsLine(view, extra))),
        offerButton(view, extra, false)))));
}

/** @type {(view: View, product: Priced, monthly?: Priced) => HTMLElement} */
function termsLine(view, product, monthly) {
  const { billed, saving, notes } = termsOf(view, product, monthly);
  return h("p", { className: "terms" }, billed, saving && " · ", saving && h("span", { className: "saving good" }, saving), billed && notes && "\n", notes);
}

/**
 * For a tier with nothing to buy.
 * @param {View} view
 * @param {Card["tier"]} tier
 * @param {boolean} isCurrent
 */
function plainButton({ say, button, attribute, state }, tier, isCurrent) {
  const id = tier.is_free ? "free" : `contact-${tier.name}`;
  if (isCurrent) return button(id, say("action.current"));
  const href = tier.is_free ? state.status === "signed_out" && attribute("sign-in-url") : attribute("contact-url");
  if (href) return h("a", { id, href, className: "button", part: "button" }, say(tier.is_free ? "start_free" : "action.contact"));
  return state.account && button(id, say("included"));
}

/**
 * @param {View} view
 * @param {(Priced & { meter: string, amount: number })[]} contents A row for each meter that it fills.
 */
function packCard(view, contents) {
  const [{ say }, pack] = [view, /** @type {Priced} */ (contents[0])];
  const perks = contents.map((it) => say("allowance", { amount: view.number(it.amount), meter: view.name("meter", it.meter, it.amount) }));
  const title = view.product(pack, perks.join(", "));
  const validity = pack.valid_for_seconds ? say("valid_for", { period: lengthOf(view, pack.valid_for_seconds) }) : say("never_expires");
  return h("section", { className: "card", part: "card", ariaLabel: title },
    h("h3", {}, title),
    h("p", { className: "soft" }, [...perks.filter((perk) => perk !== title), validity].join(" · ")),
    h("div", { className: "line" },
      h("p", {}, pack.pay_what_you_want && `${say("from")} `, h("strong", { className: "amount" }, view.price(amountDue(pack), pack.currency))),
      offerButton(view, pack, false)));
}
