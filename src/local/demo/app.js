// What the page does. Apart from the calls to /demo, it is what a real frontend would do.

import { $, show, showChanges, showEvents, showPreview } from "/demo/view.js";

let session;

async function call(path, body) {
  const headers = { Authorization: `Bearer ${session?.access_token}`, "Content-Type": "application/json" };
  const response = await fetch(path, { method: body ? "POST" : "GET", headers, body: body && JSON.stringify(body) });
  const reply = await response.json();
  if (!response.ok) throw new Error(reply.error);
  return reply;
}

// It never resolves, so the page stays busy until the browser has left.
const leaveFor = (url) => new Promise(() => location.assign(url));

const actions = {
  buy: async (product_id) => leaveFor((await call("/me/checkout", { product_id, cancel_url: location.href })).checkout_url),
  change: (product_id) => call("/me/subscription/change", { product_id }),
  cancel: () => call("/me/subscription/cancel", {}),
  resume: () => call("/me/subscription/resume", {}),
  newCard: async () => leaveFor((await call("/me/subscription/payment-method", {})).payment_url),
  portal: async () => leaveFor((await call("/me/portal", {})).portal_url),

  async preview(product) {
    const quote = await call("/me/subscription/preview", { product_id: product.product_id });
    showPreview(product, quote, () => act("change", product.product_id));
  },
  async spend(meter, amount) {
    const { ok } = await call("/demo/spend", { meter, amount });
    if (!ok) throw new Error(`Too few ${meter} are left.`);
  },
  simulate: async (action, id) => showEvents((await call(`/demo/simulator/${action}`, { id })).events),

  async start() {
    // A real page has its token from supabase.auth.getSession().
    session = await call("/demo/session");
    // Checkout returns here, perhaps before its webhooks have arrived.
    if (!location.search) return;
    history.replaceState(null, "", location.pathname);
    await call("/me/subscription/refresh", {});
  },
};

async function act(name, ...details) {
  let failure;
  const note = (error) => (failure ??= error.message);
  document.body.ariaBusy = "true";
  await actions[name](...details).catch(note);
  await Promise.all(["/me/subscription", "/me/usage", "/me/payments?limit=6", "/plans", "/me/offers"].map((path) => call(path)))
    .then(([account, { meters }, { items }, plans, offers]) => show({ session, account, meters, payments: items, plans, offers: offers.items }, act))
    .catch(note);
  Object.assign($("error"), { hidden: !failure, textContent: failure ?? "" });
  document.body.ariaBusy = "false";
}

// Also when the back button brings the page out of the browser's cache.
addEventListener("pageshow", () => act("start"));

// Changes trail the account by a moment, and some come by the clock.
let listed;
setInterval(async () => {
  const changes = await call("/demo/changes").catch(() => null);
  if (changes && changes[0]?.id !== listed) showChanges(changes);
  listed = changes?.[0]?.id;
}, 1000);
