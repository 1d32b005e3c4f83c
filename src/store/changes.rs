//! The calls with which `serve` reviews accounts and sends notices.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use serde_json::{json, value::RawValue};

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

#[derive(Deserialize)]
pub struct Claim {
    pub notices: Vec<Notice>,
    /// Seconds until the next is due.
    pub wait: f64,
}

#[derive(Deserialize)]
pub struct Notice {
    pub id: i64,
    pub r#type: String,
    pub data: Box<RawValue>,
    pub created_at: DateTime<Utc>,
}

/// How an attempt at a notice went.
#[derive(Serialize)]
pub struct Outcome {
    pub id: i64,
    pub error: Option<String>,
    /// The seconds that the app asked us to wait.
    pub retry_after: Option<f64>,
}

impl Store {
    pub async fn review_accounts(&self, is_sending: bool) -> Result<Review> {
        self.call("billing_review", json!({"is_sending": is_sending})).await
    }

    /// Records the outcomes, and leases notices that are due. No other instance gets them.
    pub async fn claim_notices(&self, outcomes: &[Outcome], how_many: usize) -> Result<Claim> {
        self.call("billing_claim_notices", json!({"outcomes": outcomes, "how_many": how_many})).await
    }
}
