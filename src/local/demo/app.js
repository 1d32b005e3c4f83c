// The page itself needs only `createBilling`. The rest stands in for the app's backend and for Dodo's dashboard.

import { createBilling } from "/client.js";

const $ = (id) => document.getElementById(id);
const list = (id, lines) => $(id).replaceChildren(...lines.map((textContent) => Object.assign(document.createElement("li"), { textContent })));

async function call(path, body) {
  const response = await fetch(`/demo/${path}`, body && { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) });
  const reply = await response.json();
  if (!response.ok) throw new Error(reply.error);
  return reply;
}

// A real page passes its Supabase client.
const query = new URLSearchParams(location.search);
const session = await call(`session?user=${encodeURIComponent(query.get("user") ?? "")}`);
const billing = createBilling(location.origin, { auth: { getSession: async () => ({ data: { session } }), onAuthStateChange() {} } });
billing.setTeam(query.get("team"));
const user_id = query.has("team") ? `team:${query.get("team")}` : session.user.id;
document.querySelectorAll("nav a")[query.has("team") + query.has("user")].ariaCurrent = "page";
billing.subscribe(() => ($("raw").textContent = JSON.stringify(billing.getSnapshot().account, null, 2)));

function onClick(id, work) {
  $(id).onclick = async () => {
    [$("tools").ariaBusy, $("error").textContent] = ["true", ""];
    await work().catch((error) => ($("error").textContent = error.message));
    await billing.reload();
    $("tools").ariaBusy = "false";
  };
}

onClick("spend", async () => {
  if (!(await call("spend", { user_id, meter: "generations", amount: 10 })).ok) throw new Error("Too few are left.");
});
for (const action of ["renew", "fail", "refund", "dispute"]) {
  onClick(action, async () => list("sent", (await call(`simulator/${action}`, { user_id })).events.map((type) => `200 ${type}`)));
}
$("simulator").hidden = !session.is_simulated;
$("tools").ariaBusy = "false";

// Changes trail the account by a moment, and some come by the clock.
let listed;
setInterval(async () => {
  const changes = await call(`changes?user=${encodeURIComponent(user_id)}`).catch(() => null);
  if (changes && changes[0]?.id !== listed) list("changes", changes.map(({ type, data }) => (type === "tier.changed" ? `${type} to ${data.after.tier}` : type)));
  listed = changes?.[0]?.id;
}, 1000);
