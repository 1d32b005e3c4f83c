//! Queries that tell the operator how things stand.

use chrono::{DateTime, Utc};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, de::IgnoredAny};
use serde_json::{Value, json};

use super::{Result, Store, StoreError};
use crate::schema;

/// A row of `billing_checkup`.
#[derive(Deserialize)]
pub struct Trouble {
    pub finding: String,
    pub count: u64,
    pub examples: Vec<String>,
    /// The users whom those examples are about.
    pub people: Vec<Person>,
}

#[derive(Clone, Deserialize)]
pub struct Person {
    pub user_id: String,
    /// Their e-mail address, if one is known.
    pub label: Option<String>,
}

/// How many `billing_checkup` has.
const CHECKUP_PARTS: u8 = 9;
/// More would take connections that the app needs.
const CHECKS_AT_ONCE: usize = 2;

impl Store {
    /// A newer schema is fine: it goes in before the service that needs it.
    pub async fn check_schema_version(&self) -> Result<()> {
        let found: i32 = self.fetch(self.rest.rpc("billing_schema_version", "{}")).await?;
        if found < schema::VERSION {
            let message = format!("the schema is at version {found}, and this build needs {}", schema::VERSION);
            return Err(StoreError::setup("old schema", message));
        }
        Ok(())
    }

    /// Whether a delivery could start and a read could be answered.
    pub async fn check_ready(&self) -> Result<()> {
        let log = self.fetch::<IgnoredAny>(self.rest.from("webhook_events").select("last_attempt_at").limit(1));
        tokio::try_join!(self.check_schema_version(), log, self.access_of("")).map(drop)
    }

    /// All that `show` prints.
    pub async fn explain(&self, query: &str) -> Result<Value> {
        self.call("billing_explain", json!({"query": query})).await
    }

    /// A few that were made after `since`, and that only an import told of.
    pub async fn unheard_purchases(&self, since: DateTime<Utc>) -> Result<Vec<String>> {
        self.call("billing_unheard_purchases", json!({"since": since})).await
    }

    pub async fn checkup(&self) -> Result<Vec<Trouble>> {
        let check =
            |part| self.all_rows(self.rest.rpc("billing_checkup", json!({"part": part}).to_string()).order("finding"));
        let mut troubles: Vec<Trouble> =
            stream::iter(0..CHECKUP_PARTS).map(check).buffer_unordered(CHECKS_AT_ONCE).try_concat().await?;
        troubles.sort_by(|one, other| one.finding.cmp(&other.finding));
        Ok(troubles)
    }
}
