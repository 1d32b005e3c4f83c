//! What the operator asks of `billing_changes`.

use chrono::{DateTime, TimeDelta, Utc};
use postgrest::Builder;
use serde::{Deserialize, Serialize, de::IgnoredAny};
use serde_json::{Value, json};

use super::{Result, Store};

const TABLE: &str = "billing_changes";
const RETRY_FOR: TimeDelta = TimeDelta::days(3);

#[derive(Serialize, Deserialize)]
pub struct Change {
    pub id: i64,
    pub user_id: String,
    pub r#type: String,
    pub data: Value,
    pub created_at: DateTime<Utc>,
    pub next_attempt_at: Option<DateTime<Utc>>,
    pub attempts: i32,
    pub sent_at: Option<DateTime<Utc>>,
    pub error_message: Option<String>,
}

/// Each that is given narrows it.
#[derive(Default)]
pub struct Selection<'a> {
    pub ids: &'a [i64],
    pub user_id: Option<&'a str>,
    pub only_failed: bool,
}

impl Store {
    /// Newest first.
    pub async fn list_changes(&self, selection: &Selection<'_>, limit: usize) -> Result<Vec<Change>> {
        self.rows(self.selected(selection).order("id.desc"), 0..limit).await
    }

    /// Has their notices sent at once, and retried for as long as new ones.
    pub async fn resend_changes(&self, selection: &Selection<'_>) -> Result<()> {
        let anew =
            json!({"next_attempt_at": "now", "retry_until": Utc::now() + RETRY_FOR, "attempts": 0, "sent_at": null});
        self.fetch::<IgnoredAny>(self.selected(selection).select("id").update(anew.to_string())).await.map(drop)
    }

    /// Deletes some from before `cutoff` that wait for nothing. Returns how many; 0 means that none are left.
    pub async fn prune_some_changes(&self, cutoff: DateTime<Utc>) -> Result<usize> {
        let old =
            || self.rest.from(TABLE).is("next_attempt_at", "null").lt("created_at", cutoff.to_rfc3339()).select("id");
        let oldest: Vec<Value> = self.fetch(old().order("id").limit(1000)).await?;
        let Some(last) = oldest.last() else { return Ok(0) };
        self.fetch::<Vec<IgnoredAny>>(old().lte("id", last["id"].to_string()).delete())
            .await
            .map(|deleted| deleted.len())
    }

    fn selected(&self, Selection { ids, user_id, only_failed }: &Selection) -> Builder {
        let mut query = user_id.iter().fold(self.rest.from(TABLE), |query, id| query.eq("user_id", id));
        if !ids.is_empty() {
            query = query.in_("id", ids.iter().map(i64::to_string));
        }
        if *only_failed { query.not("is", "error_message", "null") } else { query }
    }
}
