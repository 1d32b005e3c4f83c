// Packs the command for this machine, installs it outside the checkout, and uses it there.

import assert from "node:assert/strict";
import { execFileSync, spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after, before, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { parseEnv } from "node:util";

const binary = process.env.DODO_SUPABASE_BIN ?? join(import.meta.dirname, "../../target/debug/dodo-supabase");
const dir = fs.mkdtempSync(join(tmpdir(), "dodo-supabase-"));
const platform = `${process.platform}-${process.arch}`;
const command = join(dir, "node_modules/.bin/dodo-supabase");

before(() => {
  // Under root, Postgres runs as `nobody`.
  fs.chmodSync(dir, 0o755);
  // Compressing the debug info would take most of this test's time.
  execFileSync("strip", ["-S", "-o", join(dir, "binary"), binary]);
  // An empty cache, so that only the tarballs can be installed.
  const options = { cwd: dir, env: { ...process.env, npm_config_cache: join(dir, "cache") } };
  const pack = join(import.meta.dirname, "pack.js");
  execFileSync(process.execPath, [pack, ".", `${platform}=binary`], options);
  fs.writeFileSync(join(dir, "package.json"), "{}");
  const tarballs = fs.readdirSync(dir).filter((name) => name.endsWith(".tgz"));
  execFileSync("npm", ["install", "--offline", "--ignore-scripts", "--no-audit", ...tarballs], options);
});
after(() => fs.rmSync(dir, { recursive: true }));

/** @returns {{ pid: number, parent: number }[]} */
function livingProcesses() {
  const table = execFileSync("ps", ["-A", "-o", "pid=", "-o", "ppid=", "-o", "stat="], { encoding: "utf8" });
  return [...table.matchAll(/(\d+) +(\d+) +[^Z ]/g)].map(([, pid, parent]) => ({ pid: +pid, parent: +parent }));
}

/** @type {(root: number, all?: ReturnType<typeof livingProcesses>) => number[]} */
const descendants = (root, all = livingProcesses()) =>
  all.filter(({ parent }) => parent === root).flatMap(({ pid }) => [pid, ...descendants(pid, all)]);

test("arguments, input, output and the exit code pass through", () => {
  // A second copy of the launcher, with a shell as its binary.
  const copy = join(dir, "copy");
  const platformPackage = join(copy, `node_modules/dodo-supabase-cli-${platform}`);
  fs.cpSync(join(dir, "node_modules/dodo-supabase-cli"), copy, { recursive: true });
  fs.mkdirSync(platformPackage, { recursive: true });
  fs.symlinkSync("/bin/sh", join(platformPackage, "dodo-supabase"));

  const args = ["-c", 'cat; echo "$1" >&2; exit 7', "sh", "two $words"];
  const { status, stdout, stderr } = spawnSync(join(copy, "launcher.js"), args, { input: "typed", encoding: "utf8" });
  assert.deepEqual({ status, stdout, stderr }, { status: 7, stdout: "typed", stderr: "two $words\n" });
});

// `dev` ends in good order on the first two, and dies of the third.
for (const [signal, ending] of Object.entries({ SIGINT: [0, null], SIGTERM: [0, null], SIGHUP: [null, "SIGHUP"] })) {
  test(`dev answers, and ${signal} leaves nothing running`, { timeout: 180_000 }, async (t) => {
    const own = Object.entries(process.env).filter(([name]) => !/^(DODO_|APP_|HOST|CORS_)/.test(name));
    const env = { ...Object.fromEntries(own), DEV_DATA_DIR: join(dir, "data"), PORT: "0", RUST_LOG: "error" };
    const launcher = spawn(command, ["dev"], { cwd: dir, env, stdio: ["ignore", "pipe", "inherit"] });
    const exited = once(launcher, "exit");
    t.after(() => launcher.kill());
    await Promise.race([once(launcher.stdout, "data"), exited]);
    assert.equal(launcher.exitCode, null, "dev did not start");

    const started = descendants(launcher.pid);
    const left = () => livingProcesses().filter(({ pid }) => started.includes(pid));
    t.after(() => left().forEach(({ pid }) => process.kill(pid)));
    assert.ok(started.length >= 3, "dev, Postgres and PostgREST run");
    const { DEV_URL } = parseEnv(fs.readFileSync(join(dir, "data/dev.env"), "utf8"));
    assert.match(await (await fetch(`${DEV_URL}/plans`)).text(), /pdt_pro/);

    launcher.kill(signal);
    assert.deepEqual(await exited, ending);
    for (const deadline = Date.now() + 20_000; left().length > 0 && Date.now() < deadline; ) await sleep(100);
    assert.deepEqual(left(), []);
  });
}

const otherCpu = process.arch === "x64" ? "arm64" : "x64";
for (const [where, facts, advice] of [
  ["on Windows", "platform: { value: 'win32' }", /inside WSL/],
  ["on another system", "platform: { value: 'freebsd' }", /for freebsd .*cargo install/],
  ["with musl", "platform: { value: 'linux' }, report: { value: { getReport: () => ({ header: {} }) } }", /musl.*cargo/],
  ["without its package", `arch: { value: '${otherCpu}' }`, RegExp(`${otherCpu}, .*--include=optional`)],
]) {
  test(`${where}, the launcher says what to do`, () => {
    const pretend = `data:text/javascript,Object.defineProperties(process, { ${facts} })`;
    const { status, stderr } = spawnSync(process.execPath, ["--import", pretend, command], { encoding: "utf8" });
    assert.match(stderr, advice);
    assert.equal(status, 1);
  });
}
