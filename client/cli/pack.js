// Packs the launcher, and one package for each binary that is named.

import { execFileSync } from "node:child_process";
import { chmodSync, copyFileSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";

const USAGE = "Usage: node pack.js OUT_DIR PLATFORM=BINARY..., such as linux-x64=target/release/dodo-supabase";

/** @type {(path: string) => string} */
const inRepository = (path) => join(import.meta.dirname, "../..", path);
/** @type {(path: string) => string} */
const read = (path) => readFileSync(inRepository(path), "utf8");

/**
 * @param {string} out The folder for the tarball.
 * @param {object} manifest
 * @param {string} program The package's one file of code.
 * @param {string} name That file's name in the package.
 */
function pack(out, manifest, program, name) {
  const dir = mkdtempSync(join(tmpdir(), "dodo-supabase-pack-"));
  try {
    writeFileSync(join(dir, "package.json"), JSON.stringify(manifest, null, 2));
    copyFileSync(inRepository("LICENSE"), join(dir, "LICENSE"));
    copyFileSync(program, join(dir, name));
    // A workflow's artifacts lose the executable bit.
    chmodSync(join(dir, name), 0o755);
    execFileSync("npm", ["pack", "--loglevel=error", dir], { cwd: out, stdio: "inherit" });
  } finally {
    rmSync(dir, { recursive: true });
  }
}

const [out, ...binaries] = process.argv.slice(2);
if (!out || binaries.length === 0) throw new Error(USAGE);

const launcher = JSON.parse(read("client/cli/package.json"));
const client = JSON.parse(read("client/package.json"));
const version = /^version = "(.+)"$/m.exec(read("Cargo.toml"))?.[1];
const versions = { [client.name]: client.version, [launcher.name]: launcher.version, ...launcher.optionalDependencies };
for (const [name, found] of Object.entries(versions)) {
  if (found !== version) throw new Error(`the npm package ${name} is at ${found}, but the crate is at ${version}`);
}

mkdirSync(out, { recursive: true });
pack(out, launcher, inRepository("client/cli/launcher.js"), "launcher.js");
for (const argument of binaries) {
  const [, os, cpu, binary] = /^(\w+)-(\w+)=(.+)$/.exec(argument) ?? [];
  const name = `${launcher.name}-${os}-${cpu}`;
  if (!binary || !(name in launcher.optionalDependencies)) throw new Error(`no platform fits ${argument}. ${USAGE}`);
  const manifest = {
    name,
    version,
    description: `The binary that ${launcher.name} runs on ${os} ${cpu}`,
    license: launcher.license,
    os: [os],
    cpu: [cpu],
    libc: os === "linux" ? ["glibc"] : undefined,
    // Yarn would otherwise keep it in a zip file, where it cannot run.
    preferUnplugged: true,
  };
  pack(out, manifest, binary, "dodo-supabase");
}
