// A `dev` of the tests' own, and a stand-in for the Supabase gateway and Auth that it lacks.

import { createClient } from "@supabase/supabase-js";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { chmodSync, mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { parseEnv } from "node:util";
import pg from "pg";
import { SCHEMA } from "../src/schema.ts";

export async function until(what, isDone) {
  for (const deadline = Date.now() + 120_000; !(await isDone()); await sleep(100)) {
    if (Date.now() > deadline) throw new Error(`gave up waiting until ${what}`);
  }
}

export async function startDev(more = {}) {
  const dir = mkdtempSync(join(tmpdir(), "dodo-supabase-"));
  chmodSync(dir, 0o755);
  const own = Object.entries(process.env).filter(([name]) => !/^(DODO_|APP_|HOST|CORS_)/.test(name));
  const env = { ...Object.fromEntries(own), DEV_DATA_DIR: dir, SUPABASE_SCHEMA: SCHEMA, PORT: "0", RUST_LOG: "error", ...more };
  const binary = process.env.DODO_SUPABASE_BIN ?? join(import.meta.dirname, "../../target/debug/dodo-supabase");
  const dev = spawn(binary, ["dev"], { cwd: dir, env, stdio: ["ignore", "pipe", "inherit"] });
  const exited = once(dev, "exit");
  after(async () => {
    dev.kill();
    await exited;
    rmSync(dir, { recursive: true });
  });
  await Promise.race([once(dev.stdout, "data"), exited.then(() => Promise.reject(new Error("dev did not start")))]);

  const settings = parseEnv(readFileSync(join(dir, "dev.env"), "utf8"));
  const url = settings.DEV_URL;
  const get = async (path) => (await fetch(url + path)).json();
  await until("the prices are in", async () => (await get("/plans")).packs[0].price);
  const { access_token } = await get("/demo/session");
  const user = { id: JSON.parse(Buffer.from(access_token.split(".")[1], "base64url").toString()).sub };

  const deleted = [];
  async function gateway(input, init) {
    const { pathname, search } = new URL(input);
    if (pathname.startsWith("/rest/v1")) return fetch(settings.POSTGREST_URL + pathname.slice(8) + search, init);
    if (init.method === "DELETE") deleted.push(pathname.split("/").at(-1));
    const isKnown = init.method === "DELETE" || new Headers(init.headers).get("Authorization") === `Bearer ${access_token}`;
    return Response.json(isKnown ? user : { msg: "bad token" }, { status: isKnown ? 200 : 403 });
  }
  const client = (key) => createClient(url, key, { global: { fetch: gateway }, auth: { persistSession: false, autoRefreshToken: false } });
  const browser = client("publishable");
  await browser.auth.setSession({ access_token, refresh_token: "unused" });
  async function sql(statements) {
    const database = new pg.Client(settings.DEV_DATABASE_URL);
    await database.connect();
    return database.query(statements).finally(() => database.end());
  }
  return { url, settings, sql, access_token, user, deleted, browser, admin: client(settings.SUPABASE_SECRET_KEY) };
}

/** The block of SQL in one of the manual's pages that has these words. */
export function recipe(page, words) {
  const blocks = readFileSync(join(import.meta.dirname, "../../docs", page), "utf8").matchAll(/```sql\n(.*?)```/gs);
  return [...blocks].find(([, block]) => block.includes(words))[1];
}

/** Presses the first button on one of the simulator's pages. */
export async function submit(page) {
  const [, action] = /<form method="post" action="([^"]+)"/.exec(await (await fetch(page)).text());
  return fetch(new URL(action, page), { method: "POST", redirect: "manual" });
}
