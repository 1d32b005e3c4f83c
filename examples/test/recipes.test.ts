import { createBilling } from "dodo-supabase";
import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { deleteAccount } from "../src/delete-account.ts";
import { generate } from "../src/generate.ts";
import { SCHEMA } from "../src/schema.ts";
import { startDev, submit, until } from "./dev.ts";

const dev = await startDev();
const signedIn = (token = dev.access_token) => new Request(dev.url, { headers: { Authorization: `Bearer ${token}` } });

test("the edge function spends, gives back on failure, and stops at the limit", async () => {
  assert.equal((await generate(signedIn(), dev.admin, () => Promise.reject("the model is down"))).status, 500);
  assert.equal((await (await fetch(`${dev.url}/me/usage`, signedIn())).json()).meters[0].remaining, 10);
  const run = async (request) => (await generate(request, dev.admin, async () => "a poem")).status;
  const statuses = await Promise.all(Array.from({ length: 12 }, () => run(signedIn())));
  assert.deepEqual(statuses.toSorted(), [...Array(10).fill(200), 402, 402]);
  assert.equal(await run(signedIn("forged")), 401);
});

test("a browser may call both edge functions, and read their refusals", async () => {
  for (const edge of [(request) => generate(request, dev.admin), (request) => deleteAccount(request, dev.admin)]) {
    const [preflight, refusal] = await Promise.all([new Request(dev.url, { method: "OPTIONS" }), signedIn("forged")].map(edge));
    assert.deepEqual([preflight, refusal].map((it) => [it.status, it.headers.get("Access-Control-Allow-Origin")]), [[204, "*"], [401, "*"]]);
    // A wildcard does not cover this one.
    assert.match(preflight.headers.get("Access-Control-Allow-Headers"), /authorization/);
  }
});

test("deleting the account ends its billing", async () => {
  await submit(await createBilling(dev.url, dev.browser).checkout({ product_id: "pdt_pro" }));
  assert.equal((await deleteAccount(signedIn(), dev.admin)).status, 204);
  assert.deepEqual(dev.deleted, [dev.user.id]);
  await until("it is erased", async () => (await dev.admin.schema(SCHEMA).from("erasures").select().single()).data.completed_at);
  assert.deepEqual((await dev.admin.schema(SCHEMA).from("subscriptions").select("status,customer_email")).data, [{ status: "cancelled", customer_email: null }]);
});

test("the manual's TypeScript is taken from these files", () => {
  const root = join(import.meta.dirname, "../..");
  const textsIn = (dir, ending) =>
    readdirSync(join(root, dir)).filter((name) => name.endsWith(ending)).map((name) => readFileSync(join(root, dir, name), "utf8"));
  const sources = [...textsIn("examples/src", ".ts"), ...textsIn("examples/app", ".tsx")];
  const blocks = [...textsIn("docs", ".md"), ...textsIn(".", ".md")].flatMap((page) => [...page.matchAll(/```(?:tsx?|js)\n(.*?)```/gs)]);
  assert.ok(blocks.length > 0);
  for (const [, block] of blocks) assert.ok(sources.some((source) => source.includes(block)), block);
});
