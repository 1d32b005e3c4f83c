//! A digest of what a JSON text means, so that it is the same once Postgres has rewritten the text.

use std::fmt;

use serde::{
    Deserializer,
    de::{SeqAccess, Visitor},
};
use serde_json::value::RawValue;

use super::for_each_field;

/// Spaces, the order of fields, and how strings and numbers are spelt make no difference. It
/// recurses, so the text must be within [`super::check_limits`].
pub fn fingerprint(raw: &RawValue) -> u64 {
    let text = raw.get();
    match text.as_bytes().first() {
        Some(b'{') => {
            let mut sum = 0_u64;
            let _ =
                for_each_field(text, |name, value| sum = sum.wrapping_add(mix(fingerprint(value), name.as_bytes())));
            mix(sum, b"{")
        }
        Some(b'[') => serde_json::Deserializer::from_str(text).deserialize_seq(Items).unwrap_or_default(),
        Some(b'"') => mix(1, serde_json::from_str::<String>(text).unwrap_or_default().as_bytes()),
        // Adding zero turns -0 into 0, as Postgres does.
        _ => {
            text.parse::<f64>().map_or_else(|_| mix(2, text.as_bytes()), |number| mix(3, &(number + 0.0).to_be_bytes()))
        }
    }
}

/// FNV-1a, since the result must never change between releases, and a cart can need a million of these.
fn mix(seed: u64, bytes: &[u8]) -> u64 {
    let step = |hash: u64, byte: &u8| (hash ^ u64::from(*byte)).wrapping_mul(0x100_0000_01b3);
    let hash = bytes.iter().fold(seed.to_le_bytes().iter().fold(0xcbf2_9ce4_8422_2325, step), step);
    hash ^ hash >> 32
}

struct Items;

impl<'a> Visitor<'a> for Items {
    type Value = u64;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("an array")
    }

    fn visit_seq<A: SeqAccess<'a>>(self, mut items: A) -> Result<u64, A::Error> {
        let mut so_far = 4;
        while let Some(item) = items.next_element()? {
            so_far = mix(so_far, &fingerprint(item).to_be_bytes());
        }
        Ok(so_far)
    }
}

#[cfg(test)]
mod tests {
    use itertools::Itertools;

    fn of(text: &str) -> u64 {
        super::fingerprint(serde_json::from_str(text).unwrap())
    }

    #[test]
    fn only_the_meaning_counts() {
        assert_eq!(of(r#"{"b":[1e2,-0,"\u00e9"],"a":null}"#), of(r#"{"a": null, "b": [100, 0, "é"]}"#));
        let different =
            ["[1,2]", "[2,1]", "[[1],2]", "{}", "[]", r#"{"a":1,"b":2}"#, r#"{"a":2,"b":1}"#, r#""1""#, "1", "null"];
        assert!(different.map(of).iter().all_unique());
    }
}
