import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { startDev } from "./dev.ts";

const dev = await startDev();
const cwd = join(import.meta.dirname, "..");
const catalog = async () => (await dev.sql(readFileSync(join(cwd, "../tests/it/fixtures/catalog.sql"), "utf8"))).rows.map(Object.values).flat();

function push(...args) {
  const env = { ...process.env, DATABASE_URL: dev.settings.DEV_DATABASE_URL };
  return execFileSync("node_modules/.bin/drizzle-kit", ["push", "--force", "--verbose", ...args], { cwd, env, encoding: "utf8", stdio: "pipe" });
}

test("with the manual's setting, drizzle-kit pushes the app's table and touches none of ours", async () => {
  const before = await catalog();
  push("--config", "src/drizzle.config.ts");
  const after = await catalog();
  assert.ok(after.some((line) => line.startsWith("relation notes")));
  assert.deepEqual(after.filter((line) => !line.includes("notes")).sort(), before.sort());
  assert.match(push("--config", "src/drizzle.config.ts"), /No changes detected/);
});

test("without it, drizzle-kit goes for ours", () => {
  const said = push("--dialect", "postgresql", "--schema", "drizzle/schema.ts", "--url", dev.settings.DEV_DATABASE_URL);
  assert.match(said, /DROP TABLE "payments"/);
});
