//! serde_json refuses an object whose first key is a marker of its own, however it is spelt and
//! even as a `RawValue`. So inside the service that key ends in a NUL, which no other can.

use std::borrow::Cow;

const MARKER: &str = "$serde_json::private::RawValue";
const PLAIN: &str = r#""$serde_json::private::RawValue""#;
const DISGUISED: &str = r#""$serde_json::private::RawValue\u0000""#;

pub fn disguise(text: &str) -> Cow<'_, str> {
    if !text.contains(MARKER) && !text.contains("\\u00") {
        return text.into();
    }
    let (mut disguised, mut copied, mut opened) = (String::new(), 0, None);
    let mut bytes = text.bytes().enumerate();
    while let Some((at, byte)) = bytes.next() {
        match (byte, opened) {
            (b'\\', _) => _ = bytes.next(),
            (b'"', None) => opened = Some(at),
            (b'"', Some(start)) => {
                opened = None;
                if text[at + 1..].trim_start().starts_with(':') && is_marker(&text[start..=at]) {
                    disguised.extend([&text[copied..start], DISGUISED]);
                    copied = at + 1;
                }
            }
            _ => {}
        }
    }
    (disguised + &text[copied..]).into()
}

pub fn undisguise(text: String) -> String {
    if text.contains(DISGUISED) { text.replace(DISGUISED, PLAIN) } else { text }
}

fn is_marker(quoted: &str) -> bool {
    quoted.len() >= PLAIN.len() && serde_json::from_str::<String>(quoted).is_ok_and(|key| key == MARKER)
}

#[cfg(test)]
mod tests {
    use serde_json::value::RawValue;

    use super::*;

    #[test]
    fn the_key_is_parsed_in_any_spelling_and_comes_back() {
        let plain = format!(r#"{{{PLAIN} : [{PLAIN}, "\"{{", {{{PLAIN}:1}}]}}"#);
        for text in [plain.clone(), plain.replacen('$', r"\u0024", 1)] {
            let parsed: Box<RawValue> = serde_json::from_str(&disguise(&text)).unwrap();
            assert_eq!(undisguise(parsed.to_string()), plain);
        }
    }
}
