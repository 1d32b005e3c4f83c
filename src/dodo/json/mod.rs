//! Dodo's JSON as text. No tree is built of it: a tree costs up to a hundred times the text, and
//! serde_json's refuses some valid documents.

mod fields;
mod storable;

pub use fields::Fields;
pub use storable::{TooDeep, storable};
