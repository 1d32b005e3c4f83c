//! The kinds of background work, and when each is due.

use std::{collections::HashMap, time::Duration};

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Result, Store};

#[derive(Clone, Copy)]
pub enum Job {
    Reviews,
    Notices,
    Events,
    Refetches,
    Errands,
    Erasures,
    Prices,
}

impl Job {
    pub const ALL: [Self; 7] =
        [Self::Reviews, Self::Notices, Self::Events, Self::Refetches, Self::Errands, Self::Erasures, Self::Prices];

    /// As `billing_due_work` calls it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Reviews => "reviews",
            Self::Notices => "notices",
            Self::Events => "events",
            Self::Refetches => "refetches",
            Self::Errands => "errands",
            Self::Erasures => "erasures",
            Self::Prices => "prices",
        }
    }
}

#[derive(Deserialize)]
pub struct DueWork {
    due_in: HashMap<String, f64>,
    pub unsent_notices: Unsent,
}

#[derive(Deserialize)]
pub struct Unsent {
    pub waiting: i64,
    pub given_up: i64,
}

/// A call to Dodo that a write asked for.
#[derive(Serialize, Deserialize)]
#[serde(tag = "kind", content = "id", rename_all = "lowercase")]
pub enum Errand {
    /// Fetch this one again: its import disagreed with a webhook from just before it.
    Payments(String),
    Refunds(String),
    Disputes(String),
    /// End the subscriptions that this user's purchase for life has made needless.
    Lifetime(String),
    /// Schedule again the change that adding seats to this subscription dropped.
    Reschedule(String),
}

impl DueWork {
    /// Zero if it is due now, and `None` if it has nothing to do within a day.
    pub fn due_in(&self, job: Job) -> Option<Duration> {
        self.due_in.get(job.name()).map(|seconds| Duration::try_from_secs_f64(*seconds).unwrap_or_default())
    }
}

impl Store {
    pub async fn due_work(&self, max_attempts: u32) -> Result<DueWork> {
        self.call("billing_due_work", json!({"max_attempts": max_attempts})).await
    }

    /// Forgets the errand that is done, and takes the next. One that is not done comes up again in a minute.
    pub async fn claim_errand(&self, done: Option<&Errand>) -> Result<Option<Errand>> {
        self.call("billing_claim_errand", json!({"done": done})).await
    }
}
