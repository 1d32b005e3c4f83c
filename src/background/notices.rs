//! Posts changes to the app, signed as Standard Webhooks.

use std::{sync::Arc, time::Duration};

use serde_json::json;
use tokio::{
    sync::Notify,
    task::JoinSet,
    time::{sleep, timeout},
};

use crate::{
    dodo::signature::signed,
    http,
    settings::AppWebhook,
    store::{
        Store,
        changes::{Notice, Outcome},
    },
    telemetry::metrics::METRICS,
};

const AT_ONCE: usize = 64;
/// Shorter than a notice's lease in the database.
const REPLY_WITHIN: Duration = Duration::from_secs(10);
const SMALL_REPLY_BYTES: u64 = 4096;
/// So that replies which come together share a call to the database.
const GATHER_FOR: Duration = Duration::from_millis(10);
/// The longest that a notice from elsewhere, such as one that the operator sends again, goes unnoticed.
const LOOK_EVERY: Duration = Duration::from_secs(5);
const COUNT_EVERY: Duration = Duration::from_secs(10);

pub struct Sender {
    http: reqwest::Client,
    receiver: AppWebhook,
    /// Says that there are new notices.
    pub recorded: Notify,
}

impl Sender {
    pub fn new(receiver: AppWebhook) -> anyhow::Result<Arc<Self>> {
        Ok(Arc::new(Self { http: http::client(&receiver.url)?, receiver, recorded: Notify::new() }))
    }

    /// Runs until dropped. A slow reply takes one of the places, and keeps no other notice waiting.
    pub async fn keep_sending(self: &Arc<Self>, store: &Store) {
        let (mut in_flight, mut outcomes) = (JoinSet::new(), Vec::new());
        loop {
            outcomes.extend(std::iter::from_fn(|| in_flight.try_join_next()).flatten());
            let wait = match store.claim_notices(&outcomes, AT_ONCE - in_flight.len()).await {
                Ok(claim) => {
                    outcomes.clear();
                    for notice in claim.notices {
                        in_flight.spawn(self.clone().attempt(notice));
                    }
                    Duration::try_from_secs_f64(claim.wait).unwrap_or_default().min(LOOK_EVERY)
                }
                Err(error) => {
                    tracing::warn!(cause = error.code, "cannot claim notices; `dodo-supabase doctor` says why");
                    LOOK_EVERY
                }
            };
            tokio::select! {
                Some(outcome) = in_flight.join_next() => outcomes.extend(outcome),
                _ = timeout(wait, self.recorded.notified()) => {}
            }
            sleep(GATHER_FOR).await;
            store.activity.make_way().await;
        }
    }

    async fn attempt(self: Arc<Self>, notice: Notice) -> Outcome {
        let error = self.post(&notice).await.err();
        METRICS.notice(if error.is_some() { "failed" } else { "sent" });
        if let Some(cause) = &error {
            tracing::warn!(id = notice.id, cause, "the app did not take a notice");
        }
        Outcome { id: notice.id, error }
    }

    async fn post(&self, Notice { id, r#type, data, created_at }: &Notice) -> Result<(), String> {
        // With its time, since a restored database gives out the same ids again.
        let id = format!("chg_{id}_{}", created_at.timestamp());
        let body = json!({"type": r#type, "timestamp": created_at, "data": data}).to_string();
        let request = self.http.post(self.receiver.url.clone()).timeout(REPLY_WITHIN);
        let reply = signed(request, &self.receiver.secrets, &id, body).send().await.map_err(http::root_cause)?;
        let status = reply.status();
        // Only the status counts. Reading a small body keeps the connection for the next.
        if reply.content_length().is_some_and(|length| length <= SMALL_REPLY_BYTES) {
            let _ = reply.bytes().await;
        }
        if status.is_success() { Ok(()) } else { Err(format!("it answered {status}")) }
    }
}

/// Runs until dropped.
pub async fn keep_counting(store: &Store) {
    loop {
        if let Ok(unsent) = store.count_notices().await {
            METRICS.unsent_notices(unsent.waiting, unsent.given_up);
        }
        sleep(COUNT_EVERY).await;
    }
}
