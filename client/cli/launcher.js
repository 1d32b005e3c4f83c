#!/usr/bin/env node
// Runs the binary from the optional package for this platform.

import { spawn } from "node:child_process";
import { createRequire } from "node:module";

const require = createRequire(import.meta.url);
const BUILD_IT = "Build it with Rust: run `cargo install --locked --path .` in a checkout of dodo-supabase.";

/**
 * @param {string} message
 * @returns {never}
 */
function fail(message) {
  console.error(`error: ${message}`);
  process.exit(1);
}

/** @returns {boolean} */
function hasGlibc() {
  const report = /** @type {{ header: { glibcVersionRuntime?: string } }} */ (process.report.getReport());
  return report.header.glibcVersionRuntime !== undefined;
}

/** @returns {string} */
function findBinary() {
  const { platform, arch } = process;
  const name = `dodo-supabase-cli-${platform}-${arch}`;
  if (platform === "win32") fail("dodo-supabase does not run on Windows itself. Install and run it inside WSL.");
  if (!(name in require("./package.json").optionalDependencies)) {
    fail(`there is no dodo-supabase binary for ${platform} on ${arch}. ${BUILD_IT}`);
  }
  if (platform === "linux" && !hasGlibc()) {
    fail(`there is no dodo-supabase binary for a Linux with musl, such as Alpine. ${BUILD_IT}`);
  }
  try {
    return require.resolve(`${name}/dodo-supabase`);
  } catch {
    fail(
      `the package ${name}, which holds the binary, is not installed. Run \`npm install --include=optional\`. ` +
        "If that does not help, delete node_modules and package-lock.json, and run it again.",
    );
  }
}

const binary = findBinary();
// Listen first, or a signal that came during the start would leave the binary running.
for (const signal of /** @type {const} */ (["SIGINT", "SIGTERM", "SIGHUP"])) {
  process.on(signal, () => child.kill(signal));
}
const child = spawn(binary, process.argv.slice(2), { stdio: "inherit" });
child.on("error", (error) => fail(`cannot run ${binary}: ${error.message}`));
child.on("exit", (code, signal) => {
  process.exitCode = code ?? 1;
  if (signal) {
    // End as the binary did, so that Ctrl-C also stops a shell script that called us.
    process.removeAllListeners(signal);
    process.kill(process.pid, signal);
  }
});
