//! Dodo's JSON as text. No tree is built of it: a tree costs up to a hundred times the text, and
//! serde_json's refuses some valid documents.

mod fields;
mod fingerprint;
mod limits;
mod marker;
mod storable;

pub use fields::{Fields, for_each_field, scalar};
pub use fingerprint::fingerprint;
pub use limits::{Excess, check_limits};
pub use marker::{disguise, undisguise};
pub use storable::storable;
