// What <billing-account> shows.

import { buyable, priceInFull } from "./cards.js";
import { cycleOf, findSubscription, isTeam, productName, tierTitle, timesQuantity } from "./catalog.js";
import { contactLink, h } from "./element.js";
import { askForEmail, askForSeats, changeIfConfirmed } from "./offers.js";
import { capitalized } from "./speaker.js";
import { asBillingError } from "./service.js";
import { webAddress } from "./trips.js";

/** @import { Child, View } from "./element.js" */
/** @import { Schemas } from "./store.js" */
/** @typedef {Schemas["Subscription"]} Subscription */

/** @param {View} view */
export function accountView(view) {
  const { say, state: { status, error, account, usage, offers, subscriptions, payments } } = view;
  const isMemberOnly = offers?.can_manage === false;
  if (status === "signed_out") return [h("p", { className: "card" }, say("signed_out"))];
  if (!account || (!payments && !error)) return undefined;
  // Each that can still bill is shown, so that each can be cancelled.
  const others = subscriptions?.items.filter((it) => isOpen(it) && it.subscription_id !== account.subscription?.subscription_id);
  const all = [...(account.subscription ? [account.subscription] : []), ...(others ?? [])];
  const meters = usage?.meters.filter((it) => it.allowance !== 0 || it.credits > 0) ?? [];
  /** @type {(title: string, ...children: Child[]) => HTMLElement} */
  const section = (title, ...children) => h("section", { className: "card", part: "card" }, h("h2", {}, say(title)), ...children);
  return [
    h("div", { className: "wide" },
      section("plan",
        h("strong", { id: "tier" }, tierTitle(view, account.tier)),
        all.length === 0 && h("p", { className: "outlook" }, !account.active ? say("on_free")
          : account.access_ends_at ? say("ends", { date: view.day(account.access_ends_at) }) : say("nothing_renews")),
        isTeam(view.state) && offers && account.seats !== null &&
          h("p", { id: "taken" }, say(offers.members > (account.seats ?? 0) ? "seats_short" : "seats_taken", { members: view.number(offers.members), seats: view.number(account.seats ?? 0) })),
        ...all.map((it) => subscriptionView(view, it)),
        isMemberOnly && h("p", { className: "soft" }, say("member_only"))),
      meters.length > 0 && section("usage", ...meters.map((it) => meterView(view, it)))),
    payments && !isMemberOnly && section("payments", ...paymentsView(view, payments.items),
      isTeam(view.state) && payments.items.length > 0 && h("p", {}, view.button("billing-email", say("change_email"), () => changeEmail(view)))),
  ];
}

/** @param {Subscription} subscription */
const isOpen = ({ status }) => ["active", "past_due", "on_hold", "paused"].includes(status);

/** @type {(view: View, status: string, tone: string) => HTMLElement} */
const badge = (view, status, tone) => h("span", { className: `badge ${tone}` }, view.name("status", status));

/** @param {string | null | undefined} time */
const isAhead = (time) => !!time && Date.parse(time) > Date.now();

/** It is paused, or its access has ended. @param {Subscription} it */
const isShut = (it) => it.status === "paused" || (!!it.access_ends_at && !isAhead(it.access_ends_at));

/**
 * @param {View} view
 * @param {Subscription} it
 */
function subscriptionView(view, it) {
  const { say, day, button, billing, state } = view;
  const { subscription_id, product_id, scheduled_change: change, access_ends_at: end } = it;
  const name = timesQuantity(view, productName(view, product_id), it.quantity);
  const price = view.price(it.recurring_pre_tax_amount, it.currency);
  const givesNothing = isShut(it) || !state.account?.active;
  const isEnding = it.cancel_at_next_billing_date && it.status === "active";
  const lacksCard = it.has_payment_method === false && isAhead(it.trial_ends_at) && !isEnding;
  const outlook = [
    givesNothing && say("no_access"),
    end && !isEnding && say("ends", { date: day(end) }),
    isEnding && say("not_renewed"),
    change && say("changes", { product: timesQuantity(view, productName(view, change.product_id), change.quantity), date: day(change.effective_at) }),
    isAhead(it.trial_ends_at) && say("trial_ends", { date: day(it.trial_ends_at) }),
    it.on_demand && say("on_demand"),
    it.will_renew && say("renews", { date: day(it.next_billing_date) }),
  ].find(Boolean);
  const offered = state.offers?.items.find((offer) => offer.product_id === product_id)?.action;
  const listed = state.subscriptions?.items.find((other) => other.subscription_id === subscription_id);
  const owed = listed?.owed_change;
  const advice = isOpen(it) && state.offers?.can_manage !== false && [
    offered === "owned" && !isEnding && "needless",
    it.needs_payment && "needs_payment",
    lacksCard && "needs_card",
    it.status === "active" && !isEnding && isShut(it) && "reversed",
  ].find(Boolean);

  const updateCard = () => billing.updateCard({ subscription_id });
  /** Each pair shares an id, so that the focus stays. @type {Record<string, [string, string, () => Promise<unknown>]>} */
  const buttons = {
    keep: ["keep", "action.keep", () => billing.change({ subscription_id, product_id, expected_action: "keep" })],
    change_seats: ["seats", "change_seats", () => changeSeats(view, it)],
    fix_payment: ["card", "action.fix_payment", updateCard],
    update_card: ["card", "action.fix_payment", updateCard],
    unpause: ["portal", "action.unpause", billing.openPortal],
    portal: ["portal", "portal", billing.openPortal],
    resume: ["end", "action.resume", () => billing.resume({ subscription_id })],
    cancel: ["end", "cancel", () => cancelIfConfirmed(view, subscription_id)],
  };
  const actions = listed?.actions?.filter((action) => action !== "change_seats" || isTeam(state)) ?? [];
  return h("div", { className: "subscription" },
    h("p", { className: "line" },
      name !== tierTitle(view, state.account?.tier ?? "") && h("b", {}, name),
      isOpen(it) && price && h("span", { className: "cost" }, `${price} ${cycleOf(view, it.payment_frequency_interval, it.payment_frequency_count)}`),
      isEnding && end && !givesNothing ? h("span", { className: "badge warn" }, say("ends_on", { date: day(end) })) : badge(view, it.status, it.will_renew && !givesNothing ? "good" : "warn")),
    h("p", { className: "outlook" }, outlook),
    advice && h("p", { className: "notice warn" }, say(advice), advice === "reversed" && contactLink(view)),
    owed && it.will_renew && h("p", { className: "notice warn" },
      say("change_owed", { product: timesQuantity(view, productName(view, owed.product_id), owed.quantity), date: day(it.next_billing_date) })),
    h("div", { className: "line" }, ...actions.map((action) => {
      const [id, word, work] = buttons[action] ?? [];
      return word && button(`${id}-${subscription_id}`, say(word), work, action === "fix_payment" || action === "resume");
    })));
}

/**
 * @param {View} view
 * @param {Subscription} it
 */
async function changeSeats(view, { subscription_id, product_id, quantity: before }) {
  const product = buyable(view, view.state.plans?.tiers.flatMap((tier) => tier.products) ?? []).find((it) => it.product_id === product_id);
  const quantity = await askForSeats(view, before ?? 1, product);
  if (!quantity || quantity === before) return;
  const wish = { subscription_id, product_id, quantity, expected_action: quantity > (before ?? 1) ? "upgrade" : "downgrade" };
  const afterwards = product ? view.say("change_price", { price: timesQuantity(view, priceInFull(view, product), quantity) }) : "";
  await changeIfConfirmed(view, wish, view.say(quantity === 1 ? "one_seat" : "seat_count", { count: view.number(quantity) }), afterwards, "seats");
}

/** @param {View} view */
async function changeEmail(view) {
  const email = await askForEmail(view);
  if (email) await view.billing.setBillingEmail({ email });
}

/**
 * @param {View} view
 * @param {string} subscription_id
 */
async function cancelIfConfirmed(view, subscription_id) {
  // If a renewal has failed since the page was drawn, it would end at once.
  await view.billing.reload();
  const it = findSubscription(view.billing.getSnapshot(), subscription_id);
  if (!it || !isOpen(it)) return;
  const text = view.say(it.status !== "active" || isShut(it) ? "cancel_now" : it.on_demand ? "cancel_on_demand" : "cancel_later", { date: view.day(it.next_billing_date) });
  if (await view.ask(view.say("cancel_title", { product: productName(view, it.product_id) }), text)) await view.billing.cancel({ subscription_id });
}

/**
 * @param {View} view
 * @param {Schemas["Meter"]} meter
 */
function meterView({ say, name, number, day, state }, { meter: key, remaining, used, allowance, credits, resets_at }) {
  const meter = name("meter", key, remaining);
  const share = !!allowance && say("used", { used: number(used), amount: number(allowance) });
  // Dodo's dates differ by seconds.
  const end = state.account?.active && state.account.access_ends_at;
  const refills = allowance && resets_at && !(end && Date.parse(end) < Date.parse(resets_at) + 3_600_000);
  const details = [share, credits > 0 && say("credits", { amount: number(credits) }), refills && say("refills", { date: day(resets_at) })];
  return h("div", { className: "meter" },
    h("b", { className: "left" }, typeof remaining === "number" ? say("left", { amount: number(remaining), meter }) : say("unlimited", { meter })),
    share && h("progress", { max: allowance, value: used, ariaLabel: share }),
    h("p", { className: "soft" }, details.filter(Boolean).join(" · ")));
}

/**
 * @param {View} view
 * @param {Schemas["Payment"][]} payments
 */
function paymentsView(view, payments) {
  const { say } = view;
  if (payments.length === 0) return [h("p", { className: "soft" }, say("no_payments"))];
  const count = Number(view.chosen.payments ?? 6);
  const columns = ["date", "method", "status", "amount", ...(payments.some((it) => it.has_invoice || it.invoice_url) ? ["invoice"] : [])];
  const rows = payments.slice(0, count).map((it) => {
    const isDisputed = it.dispute_status && !/won|cancelled/.test(it.dispute_status);
    const plain = it.status?.startsWith("requires_") ? "unfinished" : (it.status ?? "unfinished");
    const status = isDisputed ? "disputed" : it.refund_status ? `refund_${it.refund_status}` : plain;
    const href = webAddress(it.invoice_url);
    return h("tr", {}, ...[
      view.day(it.created_at),
      methodOf(view, it),
      badge(view, status, status === "succeeded" ? "good" : status === "failed" ? "bad" : "warn"),
      view.money(it.total_amount, it.currency),
      it.has_invoice ? view.button(`invoice-${it.payment_id}`, say("invoice"), () => saveInvoice(view, it)) : href && h("a", { id: `invoice-${it.payment_id}`, href, target: "_blank", rel: "noopener noreferrer" }, say("invoice")),
    ].slice(0, columns.length).map((cell) => h("td", {}, cell)));
  });
  const head = h("tr", {}, ...columns.map((key) => h("th", { scope: "col" }, say(key))));
  return [
    // Once the button is gone the table has its id, and so the focus.
    h("table", payments.length > count ? {} : { id: "more", tabIndex: -1 }, h("thead", {}, head), h("tbody", {}, ...rows)),
    payments.length > count && h("button", { id: "more", part: "button", onclick: () => view.choose("payments", `${count + 24}`) }, say("more")),
  ];
}

/**
 * @param {View} view
 * @param {Schemas["Payment"]} payment
 */
async function saveInvoice({ billing }, { payment_id, invoice_url }) {
  try {
    const href = URL.createObjectURL(await billing.invoice({ payment_id }));
    h("a", { href, download: `invoice-${payment_id}.pdf` }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
  } catch (error) {
    // A service with no API key cannot fetch it, but Dodo's own link may work.
    if (asBillingError(error).code !== "not_configured" || !webAddress(invoice_url)) throw error;
    open(webAddress(invoice_url), "_blank", "noopener,noreferrer");
  }
}

/**
 * @param {View} view
 * @param {Schemas["Payment"]} payment
 */
function methodOf({ say, noun }, { card_network, card_last_four, payment_method, payment_method_type }) {
  if (card_last_four) return `${card_network ?? say("card")} ${card_last_four}`;
  if (payment_method === "card") return say("card");
  // "Wallet" or "bank redirect" says less than which one.
  const method = (payment_method === "upi" ? payment_method : payment_method_type || payment_method) ?? "";
  return say(`method.${method}`, {}, noun(method).split(" ").map(capitalized).join(" "));
}
