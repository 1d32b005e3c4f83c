//! Repairs that `serve` makes by itself. Work is claimed in the database, so instances never double it.

use std::time::Duration;

use super::{
    Ingest,
    import::{Change, Import, ImportError},
};
use crate::{
    dodo::{Object, api::Api},
    store,
};

const SWEEP_EVERY: Duration = Duration::from_secs(15);
/// The wait doubles from 15 seconds to 6 hours, so this many take over two days.
const MAX_ATTEMPTS: u32 = 20;
const EVENTS_AT_ONCE: usize = 25;
const EVENTS_A_SWEEP: usize = 500;
const REFETCHES_A_SWEEP: usize = 10;

/// Runs until dropped.
pub async fn run(ingest: Ingest, dodo: Option<Api>) {
    let retry = sweep("retry unprocessed events", || retry_events(&ingest));
    match &dodo {
        // Apart, so that a slow Dodo holds up no retry.
        Some(dodo) => tokio::join!(retry, sweep("refetch subscriptions", || refetch(&ingest, dodo))).0,
        None => retry.await,
    }
}

async fn sweep<Work: Future<Output = store::Result<()>>>(task: &str, work: impl Fn() -> Work) {
    loop {
        if let Err(error) = work().await {
            tracing::warn!(cause = error.code, "cannot {task}; `dodo-supabase doctor` says why");
        }
        tokio::time::sleep(SWEEP_EVERY).await;
    }
}

async fn retry_events(ingest: &Ingest) -> store::Result<()> {
    for _ in 0..EVENTS_A_SWEEP / EVENTS_AT_ONCE {
        let ids = ingest.store.claim_due_events(MAX_ATTEMPTS, EVENTS_AT_ONCE).await?;
        if ids.is_empty() {
            break;
        }
        for (event, result) in ingest.replay(&ids).await? {
            match result {
                Ok(()) => tracing::info!(webhook_id = event.webhook_id, "retry applied"),
                Err(failure) => {
                    tracing::warn!(webhook_id = event.webhook_id, cause = failure.for_logs(), "retry failed")
                }
            }
        }
    }
    Ok(())
}

async fn refetch(ingest: &Ingest, dodo: &Api) -> store::Result<()> {
    let import = Import { ingest, dodo, dry_run: false };
    let claimed = ingest.store.claim_refetches(REFETCHES_A_SWEEP).await?;
    for (done, subscription_id) in claimed.iter().enumerate() {
        match import.one(Object::Subscription, subscription_id).await {
            Ok(Change::Failed(failure)) => {
                tracing::warn!(subscription_id, cause = failure.for_logs(), "refetch failed")
            }
            Ok(change) => {
                tracing::info!(subscription_id, corrected = matches!(change, Change::Corrected(_)), "refetched")
            }
            Err(ImportError::Dodo(error)) => {
                tracing::warn!(subscription_id, cause = error.to_string(), "refetch failed");
                if error.may_pass() {
                    return ingest.store.release_refetches(&claimed[done..]).await;
                }
            }
            Err(ImportError::Store(error)) => return Err(error),
        }
    }
    Ok(())
}
