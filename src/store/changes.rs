//! Queries on `billing_accounts` and `billing_changes`.

use serde::Deserialize;
use serde_json::json;

use super::{Result, Store};

/// What one step of reviewing accounts did.
#[derive(Deserialize)]
pub struct Review {
    pub changes: Vec<Recorded>,
    /// Users for whom a trigger of the app's failed.
    pub failed: Vec<String>,
    /// Seconds until there is more to do.
    pub wait: f64,
}

#[derive(Deserialize)]
pub struct Recorded {
    pub id: i64,
    pub user_id: String,
    pub r#type: String,
    pub tier: String,
}

impl Store {
    pub async fn review_accounts(&self, is_sending: bool) -> Result<Review> {
        self.call("billing_review", json!({"is_sending": is_sending})).await
    }
}
