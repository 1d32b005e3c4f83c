// What the page shows. All text goes in as text.

export const $ = (id) => document.getElementById(id);

const day = (time) => (time ? new Date(time).toLocaleDateString(undefined, { dateStyle: "medium" }) : "");

function money(amount, currency) {
  if (amount === null || !/^[A-Z]{3}$/i.test(currency)) return "";
  const format = new Intl.NumberFormat(undefined, { style: "currency", currency });
  return format.format(amount / 10 ** format.resolvedOptions().maximumFractionDigits);
}

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children.filter(Boolean));
  return made;
}

const fill = (id, children) => $(id).replaceChildren(...children.filter(Boolean));
const badge = (text, tone) => element("span", { className: `badge ${tone}` }, text.replaceAll("_", " "));
const button = (id, label, onclick, more) => element("button", { id, onclick, ...more }, label);
const primary = { className: "primary" };
const nameOf = (product) => product.name ?? product.product_id;

export function show(state, act) {
  showPlan(state, act);
  fill("meters", state.meters.map((meter) => meterView(meter, state.plans.packs, act)));
  fill("plans", state.plans.tiers.flatMap((tier) => tier.products.map((product) => offer(tier, product, state.offers, act))));
  showPayments(state.payments);
  showControls(state, act);
  $("raw").textContent = JSON.stringify(state.account, null, 2);
}

function showPlan({ account: { tier, active, subscription: it }, plans }, act) {
  $("tier").textContent = tier;
  fill("status", [it && badge(it.status, it.will_renew ? "good" : "warn")]);
  $("renewal").textContent = outlook(active, it, plans.tiers.flatMap((each) => each.products));
  $("trouble").hidden = !it?.needs_payment;
  $("trouble").textContent = `Your last payment failed. Update your card to ${active ? "keep" : "restore"} your plan.`;

  const isOpen = it && it.status !== "cancelled";
  fill("manage", isOpen ? [
    it.scheduled_change && button("keep", "Keep this plan", () => act("change", it.product_id), primary),
    button("card", "Update card", () => act("newCard"), it.needs_payment && primary),
    it.cancel_at_next_billing_date ? button("resume", "Resume", () => act("resume"), primary) : button("cancel", "Cancel", () => act("cancel")),
    button("portal", "Portal", () => act("portal")),
  ] : []);
}

function outlook(active, subscription, products) {
  if (!active) return "You are on the free plan.";
  if (!subscription) return "Nothing to renew.";
  const { scheduled_change: change, will_renew, next_billing_date, access_ends_at } = subscription;
  if (!will_renew) return access_ends_at ? `Access ends on ${day(access_ends_at)}.` : "";
  if (!change) return `Renews on ${day(next_billing_date)}.`;
  return `Changes to ${nameOf(products.find((it) => it.product_id === change.product_id) ?? change)} on ${day(change.effective_at)}.`;
}

function meterView({ meter, remaining, used, allowance, credits, resets_at }, packs, act) {
  const details = [
    allowance && `${used} of ${allowance} used`,
    credits && `${credits} in credits`,
    resets_at && `refills ${day(resets_at)}`,
  ];
  const buy = (pack) => button(`buy-${pack.product_id}`, `Buy ${pack.amount} · ${money(pack.price, pack.currency)}`, () => act("buy", pack.product_id));
  return element("div", {},
    element("p", { className: "plan" }, element("strong", { className: "left" }, `${remaining ?? "∞"}`), `${meter} left`),
    allowance && element("progress", { max: allowance, value: used, ariaLabel: `${meter} used` }),
    element("p", { className: "soft small" }, details.filter(Boolean).join(" · ")),
    element("div", { className: "buttons" },
      button(`spend-${meter}`, "Use 10", () => act("spend", meter, 10), primary),
      ...packs.filter((pack) => pack.meter === meter).map(buy)));
}

function offer(tier, product, offers, act) {
  const { product_id, price, currency, interval, interval_count: count } = product;
  const cycle = interval ? `/ ${count > 1 ? `${count} ${interval}s` : interval}` : "once";
  const perks = [
    ...tier.allowances.map(({ meter, amount, period }) => `${amount ?? "Unlimited"} ${meter}${period === "once" ? "" : ` a ${period}`}`),
    ...Object.entries(tier.features).map(([name, value]) => `${JSON.stringify(value)} ${name}`),
  ];
  const action = offers.find((it) => it.product_id === product_id)?.action ?? "contact";
  const [label, ...call] = {
    buy: ["Buy", "buy", product_id], upgrade: ["Upgrade", "preview", product], downgrade: ["Downgrade", "preview", product],
    keep: ["Keep this plan", "change", product_id], resume: ["Resume", "resume"], fix_payment: ["Update card", "newCard"],
    unpause: ["Resume", "portal"], current: ["Your plan"], owned: ["Yours for life"], wait: ["Not yet"],
  }[action] ?? ["Contact us"];
  const isCurrent = action === "current" || action === "keep";
  const choose = button(`${action}-${product_id}`, label, () => act(...call), { disabled: call.length === 0 });
  return element("section", { className: isCurrent ? "offer current" : "offer" },
    element("h3", {}, nameOf(product)),
    element("p", { className: "price" }, element("strong", {}, money(price, currency)), price !== null && ` ${cycle}`),
    element("ul", { className: "soft small" }, ...perks.map((perk) => element("li", {}, perk))),
    choose);
}

export function showPreview(product, { amount, currency, effective_at }, confirm) {
  const waits = new Date(effective_at) - Date.now() > 60_000;
  $("quote").textContent = waits
    ? `${nameOf(product)} starts on ${day(effective_at)}. Nothing is charged now.`
    : `${nameOf(product)} starts now, and ${money(amount, currency)} is charged to your card.`;
  $("confirm").onclick = confirm;
  $("preview").showModal();
}

function showPayments(payments) {
  $("history").hidden = payments.length === 0;
  $("no-payments").hidden = payments.length > 0;
  fill("payments", payments.map((payment) => {
    const status = payment.refund_status
      ? badge(`${payment.refund_status} refund`, "warn")
      : badge(payment.status ?? "unknown", { succeeded: "good", failed: "bad" }[payment.status] ?? "warn");
    const card = payment.card_last_four ? `${payment.card_network ?? "Card"} ${payment.card_last_four}` : "";
    const cells = [day(payment.created_at), card, status, money(payment.total_amount, payment.currency)];
    return element("tr", {}, ...cells.map((cell) => element("td", {}, cell)));
  }));
}

function showControls({ session, account: { subscription }, payments }, act) {
  const open = subscription?.status === "cancelled" ? null : subscription?.subscription_id;
  const refundable = payments.find((it) => it.status === "succeeded" && !it.refund_status)?.payment_id;
  const control = (action, label, id) => button(action, label, () => act("simulate", action, id), { disabled: !id });
  $("simulator").hidden = !session.is_simulated;
  fill("controls", [control("renew", "Renew", open), control("fail", "Fail the renewal", open), control("refund", "Refund the last payment", refundable)]);
}

export const showEvents = (types) => fill("sent", types.map((type) => element("li", {}, `200 ${type}`)));

export const showChanges = (changes) =>
  fill("changes", changes.map(({ type, data }) => element("li", {}, type === "tier.changed" ? `${type} to ${data.after.tier}` : type)));
