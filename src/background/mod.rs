//! What `serve` does by itself. Work is claimed in the database, so instances never double it.

pub mod notices;
pub mod reviews;

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use tokio::time::sleep;

use crate::{
    dodo::{Object, api::Api},
    ingest::{
        Ingest,
        import::{Change, Import, ImportError},
        prices,
    },
    store::{self, Store, catalog::Sold, erasures::Erasure},
    users::erasure,
};

const SWEEP_EVERY: Duration = Duration::from_secs(15);
/// The wait doubles from 15 seconds to 6 hours, so this many take over two days.
const MAX_ATTEMPTS: u32 = 20;
const EVENTS_AT_ONCE: usize = 25;
const EVENTS_A_SWEEP: usize = 500;
const REFETCHES_A_SWEEP: usize = 10;
const AFTER_A_REFUSAL: Duration = Duration::from_secs(300);

/// Runs until dropped.
pub async fn run(ingest: Ingest, dodo: Option<Api>) {
    let retry = sweep("retry unprocessed events", || retry_events(&ingest));
    // Apart, so that a slow Dodo holds up no retry.
    let ask_dodo = async {
        if let Some(dodo) = &dodo {
            tokio::join!(sweep("refetch subscriptions", || refetch(&ingest, dodo)), keep_prices(&ingest.store, dodo));
        }
    };
    tokio::join!(retry, ask_dodo, sweep("erase users", || erase(&ingest, dodo.as_ref())));
}

async fn sweep<Work: Future<Output = store::Result<()>>>(task: &str, work: impl Fn() -> Work) {
    loop {
        if let Err(error) = work().await {
            tracing::warn!(cause = error.code, "cannot {task}; `dodo-supabase doctor` says why");
        }
        sleep(SWEEP_EVERY).await;
    }
}

async fn retry_events(ingest: &Ingest) -> store::Result<()> {
    for _ in 0..EVENTS_A_SWEEP / EVENTS_AT_ONCE {
        let ids = ingest.store.claim_due_events(MAX_ATTEMPTS, EVENTS_AT_ONCE).await?;
        if ids.is_empty() {
            break;
        }
        for (webhook_id, result) in ingest.replay(&ids).await? {
            match result {
                Ok(()) => tracing::info!(webhook_id, "retry applied"),
                Err(failure) => {
                    tracing::warn!(webhook_id, cause = failure.for_logs(), "retry failed")
                }
            }
        }
    }
    Ok(())
}

async fn refetch(ingest: &Ingest, dodo: &Api) -> store::Result<()> {
    let import = Import::new(ingest, dodo);
    let mut answered = None;
    while let Some(doubt) = ingest.store.claim_doubt(answered.as_ref()).await? {
        match import.one(doubt.object(), &doubt.id).await {
            Err(ImportError::Store(error)) => return Err(error),
            Err(ImportError::Dodo(error)) if error.may_pass() => break,
            _ => answered = Some(doubt),
        }
    }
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
                if error.is_not_found() {
                    ingest.store.mark_unknown(subscription_id).await?;
                }
                tracing::warn!(subscription_id, cause = error.to_string(), "refetch failed");
                if error.may_pass() {
                    // The rest first, so that one that always fails keeps none of them waiting.
                    ingest.store.release_refetches(&claimed[done + 1..]).await?;
                    return ingest.store.release_refetches(&claimed[done..=done]).await;
                }
            }
            Err(ImportError::Store(error)) => return Err(error),
        }
    }
    Ok(())
}

async fn erase(ingest: &Ingest, dodo: Option<&Api>) -> store::Result<()> {
    while let Some(Erasure { user_id, attempts }) = ingest.store.claim_erasure().await? {
        match erasure::carry_out(ingest, dodo, &user_id, attempts).await {
            Ok(()) => tracing::info!(user_id, "erased"),
            Err(stuck) => tracing::warn!(user_id, cause = stuck.to_string(), "erasure failed"),
        }
    }
    Ok(())
}

/// Fetches them at the start, and then whenever no instance has lately.
async fn keep_prices(store: &Store, dodo: &Api) {
    let is_first = AtomicBool::new(true);
    let fetch_if_stale = || async {
        let sold: Sold = store.catalog().await?;
        if is_first.swap(false, Relaxed) && !sold.product_ids.is_empty() || sold.is_stale {
            match prices::import(dodo, store).await {
                Ok(_) => tracing::debug!("prices fetched"),
                Err(ImportError::Store(error)) => return Err(error),
                Err(ImportError::Dodo(error)) => {
                    tracing::warn!(cause = error.to_string(), "cannot fetch prices; the known ones stay");
                    if !error.may_pass() {
                        sleep(AFTER_A_REFUSAL).await;
                    }
                }
            }
        }
        Ok(())
    };
    sweep("keep prices fresh", fetch_if_stale).await;
}
