// Dodo's own SDK as the simulator's client, so that the two of us cannot merely agree with each other.

import DodoPayments from "dodopayments";
import assert from "node:assert/strict";
import { createRequire } from "node:module";
import { test } from "node:test";
import ts from "typescript";
import { startDev, submit } from "./dev.ts";

const { settings, url, admin } = await startDev();
const dodo = new DodoPayments({ bearerToken: settings.DODO_PAYMENTS_API_KEY, baseURL: settings.DODO_PAYMENTS_BASE_URL, maxRetries: 0 });

/** The SDK checks no reply, so this has the compiler hold each one to the SDK's own types. */
function assertTypes(replies) {
  const sdk = createRequire(import.meta.url).resolve("dodopayments").replace(/\.js$/, "");
  const lines = replies.map(([type, reply], n) => `export const reply${n}: Dodo.${type} = ${JSON.stringify(reply)};`);
  const [file, source] = ["/replies.ts", `import Dodo from ${JSON.stringify(sdk)};\n${lines.join("\n")}`];
  const options = { strict: true, noEmit: true, skipLibCheck: true, esModuleInterop: true, types: [], target: ts.ScriptTarget.ES2022, moduleResolution: ts.ModuleResolutionKind.Node10 };
  const host = ts.createCompilerHost(options);
  const { readFile } = host;
  host.readFile = (name) => (name === file ? source : readFile(name));
  const problems = ts.getPreEmitDiagnostics(ts.createProgram([file], options, host));
  const describe = (it) => `${replies[source.slice(0, it.start).split("\n").length - 2]?.[0]}: ${ts.flattenDiagnosticMessageText(it.messageText, " ").slice(-300)}`;
  assert.deepEqual(problems.map(describe), []);
}

test("a subscription's whole life, with replies of the SDK's types", async () => {
  const replies = [];
  const typed = async (type, call) => replies[replies.push([type, await call]) - 1][1];

  const { customer_id } = await typed("Customer", dodo.customers.create({ email: "a@example.com", name: "A" }));
  assert.equal((await typed("Customer", dodo.customers.update(customer_id, { name: "B" }))).name, "B");
  await typed("CustomerPortalSession", dodo.customers.customerPortal.create(customer_id, { return_url: url }));
  const product_cart = [{ product_id: "pdt_pro", quantity: 1 }, { product_id: "pdt_credits", quantity: 2 }];
  const session = dodo.checkoutSessions.create({ product_cart, customer: { customer_id }, metadata: { supabase_user_id: "a" } });
  await submit((await typed("CheckoutSessionResponse", session)).checkout_url);

  const first = async (resource) => (await resource.list({ customer_id })).items[0];
  const { subscription_id: id } = await typed("SubscriptionListResponse", first(dodo.subscriptions));
  const { payment_id } = await typed("PaymentListResponse", first(dodo.payments));
  assert.deepEqual((await typed("Payment", dodo.payments.retrieve(payment_id))).product_cart, [product_cart[1]]);
  await typed("ProductListResponse", (await dodo.products.list()).items[0]);
  await typed("Product", dodo.products.retrieve("pdt_credits"));

  const upgrade = { product_id: "pdt_team", quantity: 1, proration_billing_mode: "prorated_immediately" };
  const preview = await typed("SubscriptionPreviewChangePlanResponse", dodo.subscriptions.previewChangePlan(id, upgrade));
  assert.equal(preview.immediate_charge.summary.total_amount, 3600);
  await dodo.subscriptions.changePlan(id, upgrade);
  const downgrade = { product_id: "pdt_pro", quantity: 1, proration_billing_mode: "full_immediately", effective_at: "next_billing_date" };
  await dodo.subscriptions.changePlan(id, downgrade);
  assert.equal((await typed("Subscription", dodo.subscriptions.retrieve(id))).scheduled_change.product_id, "pdt_pro");
  await assert.rejects(dodo.subscriptions.changePlan(id, upgrade), DodoPayments.ConflictError);
  await dodo.subscriptions.cancelChangePlan(id);

  const page = dodo.subscriptions.updatePaymentMethod(id, { payment_method: { type: "new" } });
  await submit((await typed("SubscriptionUpdatePaymentMethodResponse", page)).payment_link);
  await typed("Refund", dodo.refunds.create({ payment_id }));
  await typed("RefundListItem", first(dodo.refunds));
  const ended = await typed("Subscription", dodo.subscriptions.update(id, { status: "cancelled", cancellation_feedback: "unused" }));
  assert.equal(ended.status, "cancelled");
  const endpoint = await typed("WebhookDetails", (await dodo.webhooks.list()).data[0]);
  assert.equal((await dodo.webhooks.retrieveSecret(endpoint.id)).secret, settings.DODO_PAYMENTS_WEBHOOK_KEY);

  const { data: log } = await admin.from("webhook_events").select().in("event_type", ["subscription.active", "payment.succeeded"]);
  assert.ok(log.length >= 2);
  for (const { event_type: type, data: { payload_type, ...data } } of log) {
    assert.equal(payload_type.toLowerCase(), type.split(".")[0]);
    replies.push([payload_type, data]);
  }
  assertTypes(replies);
});

test("pages count from 0, and refusals have the SDK's classes", async () => {
  const ids = async (page_number) => (await dodo.products.list({ page_size: 3, page_number })).items.length;
  assert.deepEqual([await ids(0), await ids(1), await ids(2)], [3, 1, 0]);
  await assert.rejects(dodo.subscriptions.retrieve("sub_none"), DodoPayments.NotFoundError);
  await assert.rejects(dodo.customers.create({ name: "No address" }), DodoPayments.UnprocessableEntityError);
  await assert.rejects(dodo.withOptions({ bearerToken: "wrong" }).products.list(), DodoPayments.AuthenticationError);
});
