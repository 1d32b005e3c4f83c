//! Makes JSON text storable. Postgres refuses NUL and half a surrogate pair, and a buyer's name
//! with a broken emoji must not cost them their purchase.

use std::borrow::Cow;

use super::marker::disguise;

/// Replaces NUL, lone surrogates and invalid UTF-8 with U+FFFD. Syntax is left to the parser.
/// What is stored must pass through [`super::undisguise`].
pub fn storable(raw: &[u8]) -> String {
    let mut bytes = raw.strip_prefix("\u{feff}".as_bytes()).unwrap_or(raw).to_vec();
    let mut at = 0;
    while let Some(distance) = bytes.get(at..).and_then(|rest| rest.iter().position(|byte| *byte == b'\\')) {
        at += distance;
        match (code_unit(&bytes[at..]), bytes.get(at + 6..).and_then(code_unit)) {
            (Some(0xD800..=0xDBFF), Some(0xDC00..=0xDFFF)) => at += 12,
            (Some(0 | 0xD800..=0xDFFF), _) => {
                bytes[at + 2..at + 6].copy_from_slice(b"fffd");
                at += 6;
            }
            _ => at += 2,
        }
    }
    let text =
        String::from_utf8(bytes).unwrap_or_else(|invalid| String::from_utf8_lossy(invalid.as_bytes()).into_owned());
    match disguise(&text) {
        Cow::Borrowed(_) => text,
        Cow::Owned(disguised) => disguised,
    }
}

/// The value of a `\uXXXX` escape at the start of `text`.
fn code_unit(text: &[u8]) -> Option<u32> {
    let digits = text.strip_prefix(b"\\u")?.get(..4)?;
    digits.iter().try_fold(0, |unit, digit| Some(unit * 16 + char::from(*digit).to_digit(16)?))
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    fn read(raw: &[u8]) -> String {
        serde_json::from_str(&storable(raw)).unwrap()
    }

    #[test]
    fn only_what_postgres_refuses_is_replaced() {
        assert_eq!(read(br#""a\u0000b \ud83d \ude00 \ud83d\ud83d\ude00""#), "a\u{fffd}b \u{fffd} \u{fffd} \u{fffd}😀");
        assert_eq!(read(br#""\\u0000 \"""#), "\\u0000 \"");
        assert_eq!(read(b"\xef\xbb\xbf\"\xff\""), "\u{fffd}");
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn escapes_decode_as_lossy_utf16(units in prop::collection::vec(prop_oneof![0..2_u16, 0xDBFE..0xDC02_u16, any::<u16>()], 0..12)) {
            let escaped: String = units.iter().map(|unit| format!("\\u{unit:04x}")).collect();
            let expected = String::from_utf16_lossy(&units).replace('\0', "\u{fffd}");
            prop_assert_eq!(read(format!("\"{escaped}\"").as_bytes()), expected);
        }
    }
}
