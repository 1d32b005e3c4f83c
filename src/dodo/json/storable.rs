//! Makes JSON text storable. Postgres refuses NUL and half a surrogate pair, and a buyer's name
//! with a broken emoji must not cost them their purchase.

const MAX_DEPTH: usize = 64;

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("it is nested more than {MAX_DEPTH} levels deep")]
pub struct TooDeep;

/// Replaces NUL, lone surrogates and invalid UTF-8 with U+FFFD. Syntax is left to the parser.
pub fn storable(raw: &[u8]) -> Result<String, TooDeep> {
    let mut bytes = raw.strip_prefix("\u{feff}".as_bytes()).unwrap_or(raw).to_vec();
    let (mut at, mut depth, mut in_string) = (0, 0_usize, false);
    while let Some(byte) = bytes.get(at) {
        match byte {
            b'\\' => match (code_unit(&bytes[at..]), bytes.get(at + 6..).and_then(code_unit)) {
                (Some(0xD800..=0xDBFF), Some(0xDC00..=0xDFFF)) => at += 11,
                (Some(0 | 0xD800..=0xDFFF), _) => {
                    bytes[at + 2..at + 6].copy_from_slice(b"fffd");
                    at += 5;
                }
                _ => at += 1,
            },
            b'"' => in_string = !in_string,
            b'[' | b'{' if !in_string && depth == MAX_DEPTH => return Err(TooDeep),
            b'[' | b'{' if !in_string => depth += 1,
            b']' | b'}' if !in_string => depth = depth.saturating_sub(1),
            _ => {}
        }
        at += 1;
    }
    Ok(String::from_utf8(bytes).unwrap_or_else(|invalid| String::from_utf8_lossy(invalid.as_bytes()).into_owned()))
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
        serde_json::from_str(&storable(raw).unwrap()).unwrap()
    }

    #[test]
    fn only_what_postgres_refuses_is_replaced() {
        assert_eq!(read(br#""a\u0000b \ud83d \ude00 \ud83d\ud83d\ude00""#), "a\u{fffd}b \u{fffd} \u{fffd} \u{fffd}😀");
        assert_eq!(read(br#""\\u0000 \"""#), "\\u0000 \"");
        assert_eq!(read(b"\xef\xbb\xbf\"\xff\""), "\u{fffd}");
    }

    #[test]
    fn depth_counts_outside_strings_only() {
        assert!(storable(&[b'['; 64]).is_ok());
        assert_eq!(storable(&[b'['; 65]), Err(TooDeep));
        assert_eq!(read(format!("\"{}\"", "[".repeat(99)).as_bytes()).len(), 99);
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
