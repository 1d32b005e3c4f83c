//! Posts changes to the app, signed as Standard Webhooks.

use std::{sync::Arc, time::Duration};

use chrono::Utc;
use serde_json::json;
use tokio::{
    sync::Mutex,
    task::JoinSet,
    time::{sleep, timeout},
};

use crate::{
    dodo::signature::signed,
    http,
    settings::AppWebhook,
    store::{
        self, Store,
        changes::{Notice, Outcome},
        due_work::Job,
    },
    telemetry::metrics::METRICS,
};

const AT_ONCE: usize = 64;
/// Shorter than a notice's lease in the database.
const REPLY_WITHIN: Duration = Duration::from_secs(15);
const SMALL_REPLY_BYTES: u64 = 4096;
/// So that replies which come together share a call to the database.
const GATHER_FOR: Duration = Duration::from_millis(10);

pub struct Sender {
    app: Arc<App>,
    /// Attempts under way, and outcomes that are not recorded yet. Both outlast a failure of the database.
    attempts: Mutex<(JoinSet<Outcome>, Vec<Outcome>)>,
}

struct App {
    http: reqwest::Client,
    endpoint: AppWebhook,
}

impl Sender {
    pub fn new(endpoint: AppWebhook) -> anyhow::Result<Self> {
        Ok(Self { app: Arc::new(App { http: http::client(&endpoint.url)?, endpoint }), attempts: Mutex::default() })
    }

    /// Returns once none is due or under way. A slow reply takes one of the places, and keeps no other notice waiting.
    pub async fn send_due(&self, store: &Store) -> store::Result<()> {
        let (in_flight, outcomes) = &mut *self.attempts.lock().await;
        loop {
            store.activity.make_way().await;
            outcomes.extend(std::iter::from_fn(|| in_flight.try_join_next()).flatten());
            let claim = store.claim_notices(outcomes, AT_ONCE - in_flight.len()).await?;
            outcomes.clear();
            for notice in claim.notices {
                in_flight.spawn(self.app.clone().attempt(notice));
            }
            if in_flight.is_empty() {
                return Ok(());
            }
            let wait = Duration::try_from_secs_f64(claim.wait).unwrap_or_default();
            tokio::select! {
                Some(outcome) = in_flight.join_next() => outcomes.extend(outcome),
                _ = timeout(wait, store.activity.woken(Job::Notices)) => {}
            }
            sleep(GATHER_FOR).await;
        }
    }
}

impl App {
    async fn attempt(self: Arc<Self>, notice: Notice) -> Outcome {
        let (error, wait) = match self.post(&notice).await {
            Ok(reply) => {
                let (status, wait) = (reply.status(), http::retry_after(reply.headers(), Utc::now()));
                // Reading a small body keeps the connection for the next.
                if reply.content_length().is_some_and(|length| length <= SMALL_REPLY_BYTES) {
                    let _ = reply.bytes().await;
                }
                ((!status.is_success()).then(|| format!("it answered {status}")), wait)
            }
            Err(error) => (Some(http::root_cause(error)), None),
        };
        METRICS.notice(if error.is_some() { "failed" } else { "sent" });
        if let Some(cause) = &error {
            tracing::warn!(id = notice.id, cause, "the app did not take a notice");
        }
        Outcome { id: notice.id, error, retry_after: wait.map(|wait| wait.as_secs_f64()) }
    }

    async fn post(&self, Notice { id, r#type, data, created_at }: &Notice) -> reqwest::Result<reqwest::Response> {
        // With its time, since a restored database gives out the same ids again.
        let id = format!("chg_{id}_{}", created_at.timestamp());
        let body = json!({"type": r#type, "timestamp": created_at, "data": data}).to_string();
        let request = self.http.post(self.endpoint.url.clone()).timeout(REPLY_WITHIN);
        signed(request, &self.endpoint.secrets, &id, body).send().await
    }
}
