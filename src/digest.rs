//! A short, stable name for a text that is too long or too private to use itself.

use sha2::{Digest, Sha256};

/// 32 hexadecimal digits.
pub fn digest(text: impl AsRef<[u8]>) -> String {
    format!("{:032x}", Sha256::digest(text).iter().take(16).fold(0_u128, |all, byte| all << 8 | u128::from(*byte)))
}
