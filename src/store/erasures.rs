//! Queries on `erasures`.

use std::time::Duration;

use chrono::Utc;
use postgrest::Builder;
use serde::{Deserialize, Serialize, de::IgnoredAny};
use serde_json::{Value, json};

use super::{Result, Store};

/// Longer than an attempt takes, unless Dodo's budget holds it up.
const LEASE: Duration = Duration::from_secs(120);

#[derive(Deserialize)]
pub struct Scope {
    /// All that the user is tied to.
    pub customer_ids: Vec<String>,
    /// Those that are nobody else's.
    pub own_customer_ids: Vec<String>,
    /// The user's subscriptions that have not ended.
    pub billing_ids: Vec<String>,
    /// The user's subscriptions that have their own billing address, ended or not.
    pub addressed_ids: Vec<String>,
}

#[derive(Deserialize)]
pub struct Report {
    /// Whether our tables or Supabase Auth name the user.
    pub is_known: bool,
    pub left: Vec<Leftover>,
}

/// A customer or a subscription that an erasure does not touch.
#[derive(Serialize, Deserialize)]
pub struct Leftover {
    pub id: String,
    pub why: String,
}

#[derive(Deserialize)]
pub struct Erasure {
    pub user_id: String,
    pub attempts: u32,
}

impl Store {
    pub async fn request_erasure(&self, user_id: &str) -> Result<()> {
        self.run("billing_erase", json!({"user_id": user_id})).await
    }

    /// Takes one that is due. No other instance gets it.
    pub async fn claim_erasure(&self) -> Result<Option<Erasure>> {
        let due = |query: Builder| query.is("completed_at", "null").lte("next_attempt_at", "now");
        let first = due(self.rest.from("erasures")).order("next_attempt_at").limit(1);
        let Some(Erasure { user_id, attempts }) = self.fetch::<Vec<_>>(first).await?.pop() else { return Ok(None) };
        let lease = json!({"attempts": attempts + 1, "next_attempt_at": Utc::now() + LEASE});
        Ok(self.fetch::<Vec<_>>(due(self.erasure(&user_id)).update(lease.to_string())).await?.pop())
    }

    pub async fn erasure_scope(&self, user_id: &str) -> Result<Scope> {
        self.call("billing_erasure_scope", json!({"user_id": user_id})).await
    }

    /// Or is about to be.
    pub async fn is_erased(&self, user_id: &str) -> Result<bool> {
        self.any(self.erasure(user_id)).await
    }

    pub async fn erasure_report(&self, user_id: &str) -> Result<Report> {
        self.call("billing_erasure_report", json!({"who": user_id})).await
    }

    /// Removes the user's details from every table.
    pub async fn scrub(&self, user_id: &str) -> Result<Scope> {
        self.call("billing_scrub", json!({"who": user_id})).await
    }

    /// Unless a new purchase has made it due again since the scrub.
    pub async fn complete_erasure(&self, user_id: &str) -> Result<()> {
        let leased = self.erasure(user_id).gt("next_attempt_at", "now");
        self.record_erasure(leased, json!({"completed_at": "now", "error_message": null})).await
    }

    pub async fn postpone_erasure(&self, user_id: &str, cause: &str, wait: Duration) -> Result<()> {
        self.record_erasure(
            self.erasure(user_id),
            json!({"error_message": cause, "next_attempt_at": Utc::now() + wait}),
        )
        .await
    }

    async fn record_erasure(&self, erasure: Builder, outcome: Value) -> Result<()> {
        self.fetch::<IgnoredAny>(erasure.update(outcome.to_string())).await.map(drop)
    }

    fn erasure(&self, user_id: &str) -> Builder {
        self.rest.from("erasures").select("user_id,attempts").eq("user_id", user_id)
    }
}
