//! Why a user has their tier, and why each purchase has its owner.

use serde_json::Value;

use crate::store::{self, Store};

/// Lists of `users`, `members`, `purchases`, `grants`, `usage`, `packs`, `entries` and `events`.
pub async fn explain(store: &Store, query: &str) -> store::Result<Value> {
    let mut facts = store.explain(query).await?;
    for purchase in facts["purchases"].as_array_mut().into_iter().flatten() {
        purchase["why_that_owner"] = why_that_owner(&purchase["owned_by"]).into();
    }
    Ok(facts)
}

fn why_that_owner(rule: &Value) -> &'static str {
    match rule.as_str() {
        Some("operator") => "it was assigned to them",
        Some("subscription") => "they own its subscription",
        Some("handover") => "`link --force` took its customer from the user in its metadata",
        Some("metadata") => "its metadata names them",
        Some("link") => "its customer is linked to them",
        Some("former link") => "its customer was linked to them",
        Some("departed") => "its owner's row in `users` was deleted. Run `erase` for them, or `move`",
        _ => "nobody owns it: no metadata names a user, and its customer is not linked. Run `link` or `move`",
    }
}
