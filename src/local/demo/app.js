const $ = (id) => document.getElementById(id);
const newId = (prefix) => `${prefix}_${Math.random().toString(36).slice(2, 12)}`;

async function call(path, options) {
  const response = await fetch(path, options);
  const body = await response.json();
  if (!response.ok) throw new Error(body.error);
  return body;
}

// What a real frontend does. Its token would come from supabase.auth.getSession().

let account;

async function load() {
  const { access_token } = await call("/demo/session");
  const options = { headers: { Authorization: `Bearer ${access_token}` } };
  const [current, payments] = await Promise.all([call("/me/subscription", options), call("/me/payments?limit=8", options)]);
  account = current;
  showPlan(account);
  showPayments(payments.items);
}

const day = (time) => (time ? new Date(time).toLocaleDateString(undefined, { dateStyle: "medium" }) : "");

function money(amount, currency) {
  if (amount === null || !/^[A-Z]{3}$/i.test(currency)) return "";
  const format = new Intl.NumberFormat(undefined, { style: "currency", currency });
  return format.format(amount / 10 ** format.resolvedOptions().maximumFractionDigits);
}

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

const badge = (text, tone) => Object.assign(element("span", text.replaceAll("_", " ")), { className: `badge ${tone}` });

function showPlan({ tier, active, features, subscription }) {
  $("tier").textContent = tier;
  $("features").replaceChildren(...Object.entries(features).map(([name, value]) => element("li", `${name}: ${JSON.stringify(value)}`)));
  $("status").replaceChildren(subscription ? badge(subscription.status, subscription.will_renew ? "good" : "warn") : "");
  $("price").textContent = subscription ? price(subscription) : "";
  $("renewal").textContent = outlook(active, subscription);
  $("trouble").hidden = !subscription?.needs_payment;
  $("trouble").textContent = `Your last payment failed. Update your card to ${active ? "keep" : "restore"} your plan.`;
  $("raw").textContent = JSON.stringify(account, null, 2);
}

function price({ recurring_pre_tax_amount, currency, payment_frequency_count: count, payment_frequency_interval: unit }) {
  return `${money(recurring_pre_tax_amount, currency)} every ${count > 1 ? `${count} ${unit}s` : (unit ?? "period")}`;
}

function outlook(active, subscription) {
  if (!active) return "You are on the free plan.";
  if (!subscription) return "Yours for life.";
  if (subscription.will_renew) return `Renews on ${day(subscription.next_billing_date)}.`;
  return subscription.access_ends_at ? `Access ends on ${day(subscription.access_ends_at)}.` : "";
}

function showPayments(payments) {
  $("history").hidden = payments.length === 0;
  $("no-payments").hidden = payments.length > 0;
  const row = (payment) => {
    const status = payment.refund_status
      ? badge(`${payment.refund_status} refund`, "warn")
      : badge(payment.status ?? "unknown", { succeeded: "good", failed: "bad" }[payment.status] ?? "warn");
    const card = payment.card_last_four ? `${payment.card_network ?? "Card"} ${payment.card_last_four}` : "";
    const cells = [day(payment.created_at), card, status, money(payment.total_amount, payment.currency)];
    return element("tr", ...cells.map((cell) => element("td", cell)));
  };
  $("payments").replaceChildren(...payments.map(row));
}

// What Dodo does: for each button, when it can happen and the events that it sends.

const isOpen = (subscription) => Boolean(subscription) && subscription.status !== "cancelled";
const stories = {
  subscribe: { when: (current) => !current, events: ["subscription.active", "payment.succeeded"] },
  upgrade: {
    when: (current) => isOpen(current) && current.product_id !== "pdt_team",
    events: ["subscription.plan_changed", "payment.succeeded"],
    with: { product: "pdt_team" },
  },
  fail: { when: isOpen, events: ["payment.failed", "subscription.on_hold"] },
  renew: { when: isOpen, events: ["payment.succeeded", "subscription.renewed"] },
  cancel: { when: isOpen, events: ["subscription.cancelled"], with: { at_period_end: true } },
  expire: { when: Boolean, events: ["subscription.expired"] },
};

async function play(story) {
  const current = account.subscription;
  const about = { subscription: current?.subscription_id, product: current?.product_id, payment: newId("pay"), ...story.with };
  for (const type of story.events) {
    const body = JSON.stringify({ type, ...about });
    await call("/demo/events", { method: "POST", headers: { "Content-Type": "application/json" }, body });
    $("sent").replaceChildren(element("li", `200 ${type}`), ...[...$("sent").children].slice(0, 5));
  }
}

async function update(story) {
  document.body.ariaBusy = "true";
  for (const name in stories) $(name).disabled = true;
  try {
    if (story) await play(story);
    await load();
    $("error").hidden = true;
  } catch (error) {
    Object.assign($("error"), { hidden: false, textContent: `Something went wrong: ${error.message}` });
  }
  for (const name in stories) $(name).disabled = !account || !stories[name].when(account.subscription);
  document.body.ariaBusy = "false";
}

for (const name in stories) $(name).onclick = () => update(stories[name]);
update();
