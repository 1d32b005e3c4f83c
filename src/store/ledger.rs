//! Queries on the usage ledger.

use chrono::{DateTime, Utc};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Result, Store};

/// A row of `billing_usage`.
#[derive(Clone, Deserialize)]
pub struct Usage {
    pub user_id: String,
    pub meter: String,
    pub remaining: Option<i64>,
    pub allowance: Option<i64>,
    pub used: i64,
    pub resets_at: Option<DateTime<Utc>>,
    pub credits: i64,
}

impl Store {
    pub async fn usage(self, user_ids: Vec<String>) -> Result<Vec<Usage>> {
        self.all_rows(self.rest.rpc("billing_usage", json!({"user_ids": user_ids}).to_string()).order("user_id,meter"))
            .await
    }

    /// Returns what remains, which is null if that is unlimited.
    pub async fn credit(&self, user_id: &str, meter: &str, amount: i64, key: &str) -> Result<Value> {
        Ok(self.enter("billing_credit", user_id, meter, amount, key).await?["remaining"].take())
    }

    /// `{ok, taken_back, meter, remaining}`
    pub async fn take_back(&self, user_id: &str, key: &str) -> Result<Value> {
        self.call("billing_take_back", json!({"user_id": user_id, "key": key})).await
    }

    pub async fn spend(&self, user_id: &str, meter: &str, amount: i64, key: &str) -> Result<Value> {
        self.enter("billing_spend", user_id, meter, amount, key).await
    }

    async fn enter(&self, function: &str, user_id: &str, meter: &str, amount: i64, key: &str) -> Result<Value> {
        self.call(function, json!({"user_id": user_id, "meter": meter, "amount": amount, "key": key})).await
    }

    /// Returns how many spends it deleted; 0 means that none are left.
    pub async fn prune_some_spends(&self, cutoff: DateTime<Utc>) -> Result<u64> {
        self.call("billing_prune_ledger", json!({"cutoff": cutoff})).await
    }
}
