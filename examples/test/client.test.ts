// The packed client's store and actions, against `dev`.

import { createBilling, formatMoney } from "dodo-supabase";
import assert from "node:assert/strict";
import { test } from "node:test";
import { startDev, submit, until } from "./dev.ts";

const dev = await startDev();
const sessionOf = async (user) => user && (await fetch(`${dev.url}/demo/session?user=${user}`)).json();

/** A store that is being watched, and a way to change its user. */
async function watched(t, user) {
  let [session, announce] = [await sessionOf(user), null];
  const auth = { getSession: async () => ({ data: { session } }), onAuthStateChange: (listener) => (announce = listener) };
  const billing = createBilling(`${dev.url}/`, { auth });
  const seen = [];
  t.after(billing.subscribe(() => seen.push(billing.getSnapshot())));
  const shows = (what) => until(what.toString(), () => what(billing.getSnapshot()));
  return { billing, auth, seen, shows, signIn: async (next) => announce("SIGNED_IN", (session = await sessionOf(next))) };
}

/** Holds back the service's replies on this route, until the function that it returns is called. */
function holdReplies(t, route) {
  const [real, held] = [fetch, []];
  const mock = t.mock.method(globalThis, "fetch", async (url, options) => {
    const response = await real(url, options);
    if (url.endsWith(route)) await new Promise((release) => held.push(release));
    return response;
  });
  return async (meanwhile) => {
    await until("a reply is held", () => held.length > 0);
    mock.mock.restore();
    await meanwhile();
    held.forEach((release) => release());
  };
}

const buy = async (billing, product_id) => submit(await billing.checkout({ product_id }));

test("it sells, changes plans, cancels, resumes and fixes a card, with a real Supabase client", async () => {
  const billing = createBilling(dev.url, dev.browser);
  await buy(billing, "pdt_pro");
  const { subscription_id } = (await billing.refresh()).subscription;
  await assert.rejects(buy(billing, "pdt_pro"), { name: "BillingError", code: "already_owned" });

  const [{ payment_id }] = (await dev.sql(`select payment_id from payments where subscription_id = '${subscription_id}'`)).rows;
  assert.match(await (await billing.invoice({ payment_id })).text(), /^%PDF/);

  const wish = { subscription_id, product_id: "pdt_team" };
  assert.equal((await billing.preview(wish)).amount, 3600);
  assert.equal((await billing.change(wish)).tier, "team");
  for (const action of ["preview", "change", "cancel", "resume", "updateCard"]) {
    await assert.rejects(billing[action]({ product_id: "pdt_pro" }), /subscription_id is required/);
  }
  for (const [action, willRenew] of [["cancel", false], ["resume", true]]) {
    await billing[action]({ subscription_id });
    assert.equal(billing.getSnapshot().account.subscription.will_renew, willRenew);
  }
  const body = JSON.stringify({ user_id: dev.user.id });
  await fetch(`${dev.settings.DODO_PAYMENTS_BASE_URL}/simulate/fail`, { method: "POST", headers: { "Content-Type": "application/json" }, body });
  assert.equal((await billing.refresh()).subscription.needs_payment, true);
  await submit(await billing.updateCard({ subscription_id }));
  assert.equal((await billing.refresh()).subscription.needs_payment, false);
});

test("it tells loading, failed and free apart, and keeps what it knew through a 503", async (t) => {
  const breakIt = () => dev.sql("create table kept as table billing_settings; delete from billing_settings");
  const mendIt = () => dev.sql("insert into billing_settings table kept; drop table kept");
  await breakIt();
  const { billing, shows } = await watched(t, "free");
  assert.equal(billing.getSnapshot(), billing.getServerSnapshot());
  await shows(({ status, account }) => status === "failed" && account === null);
  await mendIt();
  await shows(({ status, error, account }) => status === "ready" && !error && account.tier === "hobby");

  const known = billing.getSnapshot();
  await billing.reload();
  assert.equal(billing.getSnapshot(), known, "React would render again for nothing");
  await breakIt();
  await billing.reload().finally(mendIt);
  const { status, account, error } = billing.getSnapshot();
  assert.deepEqual([status, account, error.code], ["ready", known.account, "database_unavailable"]);
});

test("a session that cannot be refreshed is no sign-out", async (t) => {
  const { billing, auth, shows } = await watched(t, "offline");
  await shows(({ status }) => status === "ready");
  auth.getSession = async () => ({ data: { session: null }, error: { message: "offline" } });
  await billing.reload();
  assert.equal(billing.getSnapshot().account.user_id, "offline");
});

test("when the user changes it drops everything, late replies too", async (t) => {
  const { billing, seen, shows, signIn } = await watched(t, "first");
  await buy(billing, "pdt_pro");
  const { subscription_id } = (await billing.refresh()).subscription;

  for (const [route, action] of [
    ["/me/subscription", () => billing.reload()],
    ["/cancel", () => assert.rejects(billing.cancel({ subscription_id }), { code: "user_changed" })],
    ["/me/checkout", () => assert.rejects(billing.checkout({ product_id: "pdt_credits" }), { code: "user_changed" })],
  ]) {
    const [release, late] = [holdReplies(t, route), action()];
    await release(async () => {
      await signIn("second");
      assert.deepEqual(seen.splice(0).at(-1), billing.getServerSnapshot());
      await shows(({ account }) => account?.user_id === "second");
    });
    await late;
    assert.deepEqual([...new Set(seen.map(({ account }) => account?.user_id))], ["second"], route);
    await signIn("first");
    await shows(({ account }) => account?.tier === "pro");
  }
  await signIn(null);
  assert.deepEqual(billing.getSnapshot(), { ...billing.getServerSnapshot(), status: "signed_out" });
  await assert.rejects(billing.openPortal(), { code: "signed_out" });
});

test("when the team changes it drops late replies, and acts for no other team", async (t) => {
  const { billing, seen, shows } = await watched(t, dev.user.id);
  await shows(({ account }) => account);
  const [release, late] = [holdReplies(t, "/me/subscription"), billing.reload()];
  await release(async () => {
    const refused = assert.rejects(billing.checkout({ product_id: "pdt_credits" }), { code: "user_changed" });
    billing.setTeam("acme");
    await refused;
    seen.length = 0;
    await shows(({ account }) => account);
  });
  await late;
  assert.deepEqual([...new Set(seen.map(({ account }) => account.user_id))], ["team:acme"]);
  billing.setTeam("unknown");
  await shows(({ status, error }) => status === "failed" && error.code === "unknown_team");
});

test("the tier is known while another part is still on its way", async (t) => {
  const release = holdReplies(t, "/me/usage");
  const { shows } = await watched(t, "hurried");
  await release(() => shows(({ status, usage }) => status === "ready" && usage === null));
  await shows(({ usage }) => usage);
});

test("it reads again when the same user has a new token", async (t) => {
  const { billing, signIn } = await watched(t, "renewed");
  await billing.reload();
  await dev.sql("insert into manual_grants (user_id, tier) values ('renewed', 'pro')");
  await until("the token is another", async () => {
    await signIn("renewed");
    return billing.getSnapshot().account.tier === "pro";
  });
  assert.equal(billing.getSnapshot().account.user_id, "renewed");
});

test("a slow read does not undo a later action", async (t) => {
  const { billing } = await watched(t, "slow");
  await buy(billing, "pdt_pro");
  const { subscription_id } = (await billing.refresh()).subscription;
  const [release, late] = [holdReplies(t, "/me/subscription"), billing.reload()];
  await release(() => billing.cancel({ subscription_id }));
  await late;
  assert.equal(billing.getSnapshot().account.subscription.will_renew, false);
});

test("it reads again when access is due to end", async (t) => {
  const { billing, shows } = await watched(t, "ending");
  await buy(billing, "pdt_pro");
  await billing.refresh();
  // Dated ahead, so that a late webhook of the purchase does not undo it.
  await dev.sql(`update subscriptions set cancel_at_next_billing_date = true, next_billing_date = now() + '3 s', event_at = now() + '1 h'
    where user_id = 'ending'`);
  await billing.reload();
  await shows(({ account }) => account.tier === "hobby");
});

test("money has its currency's decimals", () => {
  const shown = ["usd", "JPY", "KWD", "HUF", "<b>"].map((currency) => formatMoney(12_345, currency, "en").replace(/\s/, " "));
  assert.deepEqual(shown, ["$123.45", "¥12,345", "KWD 12.345", "HUF 123.45", ""]);
});

test("a session that has only tokens is a sign-in", async () => {
  const { access_token } = await sessionOf("tökens");
  const session = { access_token, user: new Proxy({}, { get: () => assert.fail("only tokens") }) };
  const billing = createBilling(dev.url, { auth: { getSession: async () => ({ data: { session } }), onAuthStateChange() {} } });
  await billing.reload();
  assert.equal(billing.getSnapshot().account.user_id, "tökens");
});
