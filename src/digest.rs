//! A short, stable name for a text that is too long or too private to use itself.

use sha2::{Digest, Sha256};

/// 32 hexadecimal digits.
pub fn digest(text: &str) -> String {
    Sha256::digest(text).iter().take(16).map(|byte| format!("{byte:02x}")).collect()
}
