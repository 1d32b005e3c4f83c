//! Where settings come from: the environment and a `.env` file, as people really save them.

use std::{collections::HashMap, io::ErrorKind, path::Path};

use anyhow::Context;

/// Cleaned values by name. A blank value counts as unset.
#[derive(Clone, Default)]
pub struct Source(HashMap<String, String>);

impl Source {
    pub fn environment() -> Self {
        std::env::vars_os()
            .map(|(name, value)| (name.to_string_lossy().into_owned(), value.to_string_lossy().into_owned()))
            .collect()
    }

    /// The named file, or else `.env` in the working folder if there is one.
    pub fn file(named: Option<&Path>) -> anyhow::Result<Self> {
        let path = named.unwrap_or(Path::new(".env"));
        match std::fs::read(path) {
            // A folder called `.env` is usually a Python environment.
            Err(error) if named.is_none() && matches!(error.kind(), ErrorKind::NotFound | ErrorKind::IsADirectory) => {
                Ok(Self::default())
            }
            bytes => Ok(Self::parse(&bytes.with_context(|| format!("cannot read {}", path.display()))?)),
        }
    }

    /// Values are literal. The dotenv crates expand `$`, which silently corrupts a secret, and give
    /// up on the whole file at one odd line, which may belong to the app that shares it.
    fn parse(bytes: &[u8]) -> Self {
        // Follows a byte-order mark: PowerShell's `>` writes UTF-16.
        let (text, ..) = encoding_rs::UTF_8.decode(bytes);
        text.split(['\n', '\r'])
            .filter_map(|line| line.split_once('='))
            .map(|(name, value)| (trim(name).trim_start_matches("export ").trim(), without_comment(value)))
            .collect()
    }

    /// Takes from `fallback` what is unset here.
    pub fn or(self, mut fallback: Self) -> Self {
        fallback.0.extend(self.0);
        fallback
    }

    pub fn only(mut self, names: &[&str]) -> Self {
        self.0.retain(|name, _| names.contains(&name.as_str()));
        self
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }
}

impl<Name: Into<String>, Value: AsRef<str>> FromIterator<(Name, Value)> for Source {
    fn from_iter<I: IntoIterator<Item = (Name, Value)>>(pairs: I) -> Self {
        let cleaned = pairs.into_iter().map(|(name, value)| (name.into(), unquote(value.as_ref()).to_owned()));
        Self(cleaned.filter(|(_, value)| !value.is_empty()).collect())
    }
}

pub const QUOTES: [char; 7] = ['"', '\'', '`', '“', '”', '‘', '’'];

pub fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}'))
}

fn unquote(value: &str) -> &str {
    let value = trim(value);
    value.strip_prefix(QUOTES).and_then(|rest| rest.strip_suffix(QUOTES)).map_or(value, trim)
}

/// A comment starts at a `#` that follows a space and is outside quotes.
fn without_comment(value: &str) -> &str {
    let is_quoted = trim(value).starts_with(QUOTES);
    let comment = value.match_indices('#').map(|(at, _)| &value[..at]).find(|before| {
        before.ends_with(char::is_whitespace) && (!is_quoted || before.matches(QUOTES).count() % 2 == 0)
    });
    comment.unwrap_or(value)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_survives_how_it_was_pasted() {
        for file in [
            "KEY=a$b#c",
            "\u{feff}KEY=a$b#c\r\n",
            "export KEY = \"a$b#c\" # the app's key",
            "KEY=' a$b#c '\rNEXT=1",
            "KEY=“a$b#c”",
            "it's not a setting\n\tKEY=a$b#c\u{a0}  # note\n# KEY=old",
        ] {
            assert_eq!(Source::parse(file.as_bytes()).get("KEY"), Some("a$b#c"), "{file:?}");
        }
        assert_eq!(Source::parse(b"KEY=\"a #b\"").get("KEY"), Some("a #b"));
        assert_eq!(Source::parse(b"KEY= # fill in").get("KEY"), None);
    }

    #[test]
    fn utf16_is_read() {
        let bytes: Vec<u8> = "\u{feff}KEY=é\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(Source::parse(&bytes).get("KEY"), Some("é"));
    }
}
