//! What Postgres would refuse to store, or store only to give back far larger.

const MAX_DEPTH: usize = 64;
/// Postgres holds this many digits after a decimal point, and writes every number out in full.
const MAX_DIGITS: usize = 16_383;
/// No number that fits 64 bits is counted, so there may be any number of those.
const USUAL_DIGITS: usize = 32;

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Excess {
    #[error("it is nested more than {MAX_DEPTH} levels deep")]
    Depth,
    #[error("its long numbers have more than {MAX_DIGITS} digits in all")]
    Digits,
}

/// Syntax is left to the parser.
pub fn check_limits(text: &str) -> Result<(), Excess> {
    let bytes = text.as_bytes();
    let (mut at, mut depth, mut digits, mut in_string) = (0, 0_usize, 0_usize, false);
    while let Some(byte) = bytes.get(at) {
        match byte {
            b'\\' => at += 1,
            b'"' => in_string = !in_string,
            _ if in_string => {}
            b'[' | b'{' if depth == MAX_DEPTH => return Err(Excess::Depth),
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth = depth.saturating_sub(1),
            b'0'..=b'9' => {
                let length =
                    bytes[at..].iter().take_while(|byte| byte.is_ascii_digit() || b".eE+-".contains(byte)).count();
                digits = digits.saturating_add(unusual_digits(&text[at..at + length]));
                at += length - 1;
            }
            _ => {}
        }
        at += 1;
    }
    if digits > MAX_DIGITS { Err(Excess::Digits) } else { Ok(()) }
}

fn unusual_digits(number: &str) -> usize {
    let (mantissa, exponent) = number.split_once(['e', 'E']).unwrap_or((number, "0"));
    let written_out = mantissa.len().saturating_add(exponent.trim_start_matches('-').parse().unwrap_or(usize::MAX));
    if written_out > USUAL_DIGITS { written_out } else { 0 }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn depth_counts_outside_strings_only() {
        assert_eq!(check_limits(&"[".repeat(64)), Ok(()));
        assert_eq!(check_limits(&"[".repeat(65)), Err(Excess::Depth));
        assert_eq!(check_limits(&format!(r#""\"{} 1e99999""#, "[".repeat(99))), Ok(()));
    }

    #[test]
    fn long_numbers_count_together() {
        for text in ["[1e400, -1.5E-400, 1e+9000]".into(), "1234567.25, ".repeat(9000)] {
            assert_eq!(check_limits(&text), Ok(()));
        }
        for text in [
            "1e999999".into(),
            "1e-16384".into(),
            "1e99999999999999999999".into(),
            "1e400,".repeat(50),
            "9".repeat(20_000),
        ] {
            assert_eq!(check_limits(&text), Err(Excess::Digits), "{text:.20}");
        }
    }
}
