//! `/client.js`: the files of `client/src`, joined into one module.

use std::sync::LazyLock;

macro_rules! sources {
    ($($name:literal),+) => { [$(include_str!(concat!("../../client/src/", $name, ".js"))),+] };
}

const PARTS: &[&str] = &sources!(
    "trips", "outcome", "service", "store", "words", "speaker", "style", "scheme", "element", "catalog", "cards",
    "offers", "plans", "account"
);
const ENTRY: [&str; 1] = sources!("index");

/// In one scope they need no imports, and only the entry exports.
pub static MODULE: LazyLock<String> = LazyLock::new(|| {
    let parts = PARTS.iter().copied().flat_map(str::lines).map(|line| line.strip_prefix("export ").unwrap_or(line));
    let lines = parts.chain(ENTRY.into_iter().flat_map(str::lines)).filter(|line| !line.starts_with("import "));
    lines.flat_map(|line| [line, "\n"]).collect()
});
