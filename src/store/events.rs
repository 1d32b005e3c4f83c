//! Queries on `webhook_events`. The time `"now"` is read by Postgres, on its own clock.

use std::collections::{BTreeMap, HashMap};

use chrono::{DateTime, Utc};
use postgrest::Builder;
use serde::{Deserialize, Serialize, de::IgnoredAny};
use serde_json::{json, value::RawValue};

use super::{Result, Store, filter::in_lists, parse, upsert::Upsert};
use crate::dodo::event::Event;

const TABLE: &str = "webhook_events";
const SUMMARY: &str = "id,webhook_id,event_type,processed,attempts,error_message,created_at";

/// How an attempt at an event went.
pub enum Fate {
    Begun,
    Processed,
    Failed(String),
}

/// An event's row in the log.
#[derive(Clone, Deserialize)]
pub struct Logged {
    pub id: String,
    pub webhook_id: String,
    pub created_at: DateTime<Utc>,
}

#[derive(Serialize, Deserialize)]
pub struct Summary {
    pub id: String,
    pub webhook_id: String,
    pub event_type: String,
    pub processed: bool,
    pub attempts: i32,
    pub error_message: Option<String>,
    pub created_at: DateTime<Utc>,
}

#[derive(Deserialize)]
pub struct Processed {
    pub event_type: String,
    pub data: serde_json::Value,
}

#[derive(Deserialize)]
struct Key {
    webhook_id: String,
}

fn keys(rows: Vec<Key>) -> Vec<String> {
    rows.into_iter().map(|row| row.webhook_id).collect()
}

impl Store {
    /// Logs attempts at events of distinct ids, in order. `None` is an event that was processed before.
    pub async fn log_events(&self, attempts: &[(&Event, Fate)]) -> Vec<Result<Option<Logged>>> {
        #[derive(Serialize)]
        struct Row<'a> {
            #[serde(flatten)]
            event: &'a Event,
            last_attempt_at: &'static str,
            processed: bool,
            processed_at: Option<&'static str>,
            error_message: Option<&'a str>,
        }
        let rows = Vec::from_iter(attempts.iter().map(|(event, fate)| {
            let processed = matches!(fate, Fate::Processed);
            let error_message = if let Fate::Failed(why) = fate { Some(why.as_str()) } else { None };
            Row { event, last_attempt_at: "now", processed, processed_at: processed.then_some("now"), error_message }
        }));
        let upsert = Upsert {
            table: TABLE,
            on_conflict: "webhook_id",
            columns: "webhook_id,event_type,data,envelope,last_attempt_at,processed,processed_at,error_message",
            returning: Some("id,webhook_id,created_at"),
        };
        let written = self.upsert::<Logged>(&upsert, &rows).await;
        if rows.iter().any(|row| !row.processed) {
            self.activity.work_changed.notify_one();
        }

        let mut logged: HashMap<_, _> = written.returned.into_iter().map(|row| (row.webhook_id.clone(), row)).collect();
        attempts
            .iter()
            .zip(written.results)
            .map(|((event, _), result)| result.map(|()| logged.remove(&event.webhook_id)))
            .collect()
    }

    pub async fn processed_among(&self, ids: impl IntoIterator<Item = &str>) -> Result<Vec<String>> {
        let mut processed = Vec::new();
        for list in in_lists(ids) {
            let query = self.rest.from(TABLE).select("webhook_id").is("processed", "true").in_("webhook_id", list);
            processed.extend(keys(self.all_rows(query.order("webhook_id")).await?));
        }
        Ok(processed)
    }

    /// Marks events processed. Returns the result for each id.
    pub async fn mark_processed<'a>(&self, ids: impl IntoIterator<Item = &'a str>) -> HashMap<&'a str, Result<()>> {
        let rows = ids.into_iter().map(|id| (id, json!({"webhook_id": id, "processed": true, "processed_at": "now"})));
        self.record("webhook_id,processed,processed_at,error_message", rows.collect()).await
    }

    /// Leaves `processed` alone: another copy of the event may have succeeded meanwhile.
    pub async fn record_errors(&self, errors: Vec<(&str, String)>) {
        let rows = errors.into_iter().map(|(id, error)| (id, json!({"webhook_id": id, "error_message": error})));
        // If this fails too, the event is still unprocessed and will be tried again.
        self.record("webhook_id,error_message", rows.collect()).await;
    }

    async fn record<'a>(
        &self,
        columns: &str,
        rows: BTreeMap<&'a str, serde_json::Value>,
    ) -> HashMap<&'a str, Result<()>> {
        let upsert = Upsert { table: TABLE, on_conflict: "webhook_id", columns, returning: None };
        let written = self.upsert::<IgnoredAny>(&upsert, &rows.values().collect::<Vec<_>>()).await;
        rows.into_keys().zip(written.results).collect()
    }

    /// All of them, oldest first, so only for a database as small as `dev`'s.
    pub async fn processed_events(&self) -> Result<Vec<Processed>> {
        self.all_rows(
            self.rest.from(TABLE).select("event_type,data").is("processed", "true").order("created_at,webhook_id"),
        )
        .await
    }

    /// Newest first.
    pub async fn list_events(&self, only_unprocessed: bool, offset: usize, limit: usize) -> Result<Vec<Summary>> {
        let query = if only_unprocessed { self.unprocessed() } else { self.rest.from(TABLE) };
        self.fetch(query.select(SUMMARY).order("created_at.desc,webhook_id").range(offset, offset + limit - 1)).await
    }

    /// The ids of unprocessed events that sort after `after`.
    pub async fn unprocessed_ids(&self, after: Option<&str>, limit: usize) -> Result<Vec<String>> {
        let query = self.unprocessed().select("webhook_id").order("webhook_id").limit(limit);
        self.fetch(after.into_iter().fold(query, |query, after| query.gt("webhook_id", after))).await.map(keys)
    }

    /// The `webhook_id` of the row with this `id`, which is what a delivery's reply calls `event_id`.
    pub async fn webhook_id_of(&self, row_id: &str) -> Result<Option<String>> {
        Ok(keys(self.fetch(self.rest.from(TABLE).select("webhook_id").eq("id", row_id)).await?).pop())
    }

    /// Takes up to `limit` unprocessed events whose wait is over. No other instance gets the same ones.
    pub async fn claim_due_events(&self, max_attempts: u32, limit: usize) -> Result<Vec<String>> {
        let due = || self.unprocessed().lte("next_attempt_at", "now").lt("attempts", max_attempts.to_string());
        let found = keys(self.fetch(due().select("webhook_id").order("next_attempt_at").limit(limit)).await?);
        self.begin_attempts(due, &found).await
    }

    /// Counts an attempt at those of the events that are unprocessed.
    pub async fn count_attempts(&self, ids: &[String]) -> Result<()> {
        self.begin_attempts(|| self.unprocessed(), ids).await.map(drop)
    }

    /// The filter is checked again under each row's lock, and the write moves `next_attempt_at` on.
    async fn begin_attempts(&self, filter: impl Fn() -> Builder, ids: &[String]) -> Result<Vec<String>> {
        let mut begun = Vec::new();
        for list in in_lists(ids) {
            let query = filter().select("webhook_id").in_("webhook_id", list);
            begun.extend(keys(self.fetch(query.update(json!({"last_attempt_at": "now"}).to_string())).await?));
        }
        Ok(begun)
    }

    /// The first of these, in order, as many as fit in memory well. Ids that are not in the log are left out.
    pub async fn load_events(&self, ids: &[String]) -> Result<Vec<(Event, Logged)>> {
        let events: Box<RawValue> = self.call("billing_logged_events", json!({"webhook_ids": ids})).await?;
        let (bodies, rows): (Vec<Event>, Vec<Logged>) =
            (parse(events.get().as_bytes())?, parse(events.get().as_bytes())?);
        Ok(bodies.into_iter().zip(rows).collect())
    }

    /// Deletes some of the processed events logged before `cutoff`, few enough for the statement
    /// timeout. Returns how many; 0 means that none are left.
    pub async fn prune_some_events(&self, cutoff: DateTime<Utc>) -> Result<usize> {
        let old = || self.rest.from(TABLE).eq("processed", "true").lt("created_at", cutoff.to_rfc3339());
        let oldest: Vec<Logged> =
            self.fetch(old().select("id,webhook_id,created_at").order("created_at").limit(1000)).await?;
        let Some(last) = oldest.last() else { return Ok(0) };
        let delete = old().lte("created_at", last.created_at.to_rfc3339()).select("processed").delete();
        self.fetch::<Vec<IgnoredAny>>(delete).await.map(|deleted| deleted.len())
    }

    fn unprocessed(&self) -> Builder {
        self.rest.from(TABLE).is("processed", "false")
    }
}
