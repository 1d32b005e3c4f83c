import { createBilling } from "dodo-supabase";
import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { after, test } from "node:test";
import { takeNotice } from "../src/notices.ts";
import { tierOf } from "../src/tier.ts";
import { recipe, startDev, submit, until } from "./dev.ts";

const secret = "whsec_YW4tYXBwcy1vd24tc2VjcmV0";
const calls = [];
const call = ({ headers, body }) => takeNotice(new Request("http://app", { method: "POST", headers, body }), dev.admin, secret);
const app = createServer(async (request, response) => {
  const notice = { headers: request.headers, body: await text(request) };
  response.writeHead((await call(notice)).status).end();
  calls.push(notice);
});
await once(app.listen(0, "127.0.0.1"), "listening");
const dev = await startDev({ APP_WEBHOOK_URL: `http://127.0.0.1:${app.address().port}`, APP_WEBHOOK_SECRET: secret });
after(() => app.close().closeAllConnections());

test("the edge function verifies a notice and acts on it once", async () => {
  await dev.sql(`${recipe("changes.md", "create table public.commissions")}; notify pgrst, 'reload schema'`);
  await until("PostgREST has the table", async () => !(await dev.admin.from("commissions").upsert([])).error);
  assert.equal(await tierOf(dev.admin, dev.user.id), "hobby");
  await submit(await createBilling(dev.url, dev.browser).checkout({ product_id: "pdt_pro" }));
  assert.equal(await tierOf(dev.admin, dev.user.id), "pro");

  await until("both notices are in", () => calls.length === 2);
  const paid = calls.find(({ body }) => body.includes("payment.succeeded"));
  assert.equal((await call(paid)).status, 204);
  assert.equal((await call({ ...paid, body: paid.body.replace("2280", "9999") })).status, 401);
  assert.deepEqual((await dev.admin.from("commissions").select("amount,currency")).data, [{ amount: 228, currency: "USD" }]);
});
