// What <billing-account> shows.

import { h } from "./element.js";
import { webAddress } from "./trips.js";

/** @import { Child, View } from "./element.js" */
/** @import { Schemas } from "./store.js" */
/** @typedef {Schemas["Subscription"]} Subscription */

/** @param {View} view */
export function accountView(view) {
  const { say, state: { status, account, usage, subscriptions, payments } } = view;
  if (status === "signed_out") return [h("p", { className: "card" }, say("signed_out"))];
  if (!account) return undefined;
  // Each that can still bill is shown, so that each can be cancelled.
  const others = subscriptions?.items.filter((it) => isOpen(it) && it.subscription_id !== account.subscription?.subscription_id);
  const all = [...(account.subscription ? [account.subscription] : []), ...(others ?? [])];
  const meters = usage?.meters.filter((it) => it.allowance !== 0 || it.credits > 0) ?? [];
  /** @type {(title: string, ...children: Child[]) => HTMLElement} */
  const section = (title, ...children) => h("section", { className: "card", part: "card" }, h("h2", {}, say(title)), ...children);
  return [
    h("div", { className: "grid wide" },
      section("plan",
        h("strong", { id: "tier" }, view.tier(account.tier)),
        all.length === 0 && h("p", { className: "outlook" }, say(account.active ? "nothing_renews" : "on_free")),
        ...all.map((it) => subscriptionView(view, it))),
      meters.length > 0 && section("usage", ...meters.map((it) => meterView(view, it)))),
    payments && section("payments", ...paymentsView(view, payments.items)),
  ];
}

/** @param {Subscription} subscription */
const isOpen = ({ status }) => ["active", "past_due", "on_hold", "paused"].includes(status);

/** @type {(view: View, status: string, tone: string) => HTMLElement} */
const badge = (view, status, tone) => h("span", { className: `badge ${tone}` }, view.name("status", status));

/**
 * @param {View} view
 * @param {Subscription} it
 */
function subscriptionView(view, it) {
  const { say, day, button, billing, state } = view;
  const { subscription_id, product_id, scheduled_change: change, access_ends_at: end } = it;
  const nameOf = (/** @type {string} */ id) => {
    const tier = state.plans?.tiers.find((each) => each.product_ids.includes(id));
    return view.product(tier?.products.find((each) => each.product_id === id) ?? { product_id: id }, tier ? view.tier(tier.name) : say("plan"));
  };
  const isAhead = (/** @type {string | null | undefined} */ time) => !!time && Date.parse(time) > Date.now();
  const isShut = it.status === "paused" || (!!end && !isAhead(end)) || !state.account?.active;
  const lacksCard = it.has_payment_method === false && isAhead(it.trial_ends_at) && !it.cancel_at_next_billing_date;
  const outlook = [
    isShut && say("no_access"),
    end && say("ends", { date: day(end) }),
    change && say("changes", { product: nameOf(change.product_id), date: day(change.effective_at) }),
    isAhead(it.trial_ends_at) && say("trial_ends", { date: day(it.trial_ends_at) }),
    it.will_renew && say("renews", { date: day(it.next_billing_date) }),
  ].find(Boolean);

  async function cancelIfConfirmed() {
    const text = say(it.status !== "active" || isShut ? "cancel_now" : "cancel_later", { date: day(it.next_billing_date) });
    if (await view.ask(say("cancel_title", { product: nameOf(product_id) }), text)) await billing.cancel({ subscription_id });
  }
  const isEnding = it.cancel_at_next_billing_date && it.status === "active";
  return h("div", { className: "subscription" },
    h("p", { className: "line" },
      nameOf(product_id) !== view.tier(state.account?.tier ?? "") && h("b", {}, nameOf(product_id)),
      badge(view, it.status, it.will_renew && !isShut ? "good" : "warn"),
      h("span", { className: "outlook" }, outlook)),
    (it.needs_payment || lacksCard) && h("p", { className: "notice warn" }, say(it.needs_payment ? "needs_payment" : "needs_card")),
    isOpen(it) && h("div", { className: "line" },
      change && !isEnding && it.status === "active" &&
        button(`keep-${subscription_id}`, say("action.keep"), () => billing.change({ subscription_id, product_id })),
      button(`card-${subscription_id}`, say("action.fix_payment"), () => billing.updateCard({ subscription_id }), it.needs_payment || lacksCard),
      button(`portal-${subscription_id}`, say(it.status === "paused" ? "action.unpause" : "portal"), billing.openPortal),
      // One id for both, so that the focus stays.
      isEnding
        ? button(`end-${subscription_id}`, say("action.resume"), () => billing.resume({ subscription_id }), true)
        : button(`end-${subscription_id}`, say("cancel"), cancelIfConfirmed)));
}

/**
 * @param {View} view
 * @param {Schemas["Meter"]} meter
 */
function meterView({ say, name, number, day }, { meter: key, remaining, used, allowance, credits, resets_at }) {
  const meter = name("meter", key);
  const share = !!allowance && say("used", { used: number(used), amount: number(allowance) });
  const details = [share, credits > 0 && say("credits", { amount: number(credits) }), allowance && resets_at && say("refills", { date: day(resets_at) })];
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
  const columns = ["date", "card", "status", "amount", ...(payments.some((it) => it.invoice_url) ? ["invoice"] : [])];
  const rows = payments.slice(0, count).map((it) => {
    const isDisputed = it.dispute_status && !/won|cancelled/.test(it.dispute_status);
    const plain = it.status?.startsWith("requires_") ? "unfinished" : (it.status ?? "unfinished");
    const status = isDisputed ? "disputed" : it.refund_status ? `refund_${it.refund_status}` : plain;
    const href = webAddress(it.invoice_url);
    return h("tr", {}, ...[
      view.day(it.created_at),
      it.card_last_four && `${it.card_network ?? say("card")} ${it.card_last_four}`,
      badge(view, status, status === "succeeded" ? "good" : status === "failed" ? "bad" : "warn"),
      view.money(it.total_amount, it.currency),
      href && h("a", { id: `invoice-${it.payment_id}`, href, target: "_blank", rel: "noopener noreferrer" }, say("invoice")),
    ].slice(0, columns.length).map((cell) => h("td", {}, cell)));
  });
  const head = h("tr", {}, ...columns.map((key) => h("th", { scope: "col" }, say(key))));
  return [
    h("table", {}, h("thead", {}, head), h("tbody", {}, ...rows)),
    payments.length > count && h("button", { id: "more", part: "button", onclick: () => view.choose("payments", `${count + 24}`) }, say("more")),
  ];
}
