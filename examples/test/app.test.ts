// An app with the compiler settings of a new Next.js app, against the packed client.

import { build } from "esbuild";
import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { createElement } from "react";
import { renderToString } from "react-dom/server";

test("a server renders the pages, and asks nobody", async (t) => {
  Object.assign(process.env, { NEXT_PUBLIC_SUPABASE_URL: "http://127.0.0.1:1", NEXT_PUBLIC_SUPABASE_KEY: "publishable" });
  const fetched = t.mock.method(globalThis, "fetch");
  const [{ PricingPage, AccountPage }, { PaidOnly }] = [await import("../app/billing.tsx"), await import("../app/gate.tsx")];
  assert.deepEqual([PricingPage, AccountPage, PaidOnly].map((page) => renderToString(createElement(page))), [
    '<billing-plans sign-in-url="/login" contact-url="/help"></billing-plans>',
    '<billing-account contact-url="/help"></billing-account>',
    "<p>Loading…</p>",
  ]);
  assert.equal(fetched.mock.callCount(), 0);
});

test("it bundles for a browser", async () => {
  const entryPoints = [join(import.meta.dirname, "../app/gate.tsx")];
  const { outputFiles } = await build({ entryPoints, bundle: true, write: false, target: "es2017", external: ["@supabase/*", "react"] });
  assert.match(outputFiles[0].text, /customElements\.define/);
});
