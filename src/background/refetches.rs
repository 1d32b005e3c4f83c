//! Asks Dodo again about what is overdue or in doubt.

use std::time::Duration;

use tokio::time::sleep;

use crate::{
    dodo::{Object, api::Api},
    ingest::{
        Ingest,
        import::{Change, Import, ImportError},
    },
    store,
};

const AT_ONCE: usize = 10;
/// After a full round or an outage, so that a backlog leaves most of Dodo's rate limit to `sync` and erasures.
const REST: Duration = Duration::from_secs(15);

pub async fn subscriptions(ingest: &Ingest, dodo: &Api) -> store::Result<()> {
    let claimed = ingest.store.claim_refetches(AT_ONCE).await?;
    let mut must_rest = claimed.len() == AT_ONCE;
    for (done, id) in claimed.iter().enumerate() {
        if !is_answered(ingest, dodo, Object::Subscription, id).await? {
            // The rest first, so that one that always fails keeps none of them waiting.
            ingest.store.release_refetches(&claimed[done + 1..]).await?;
            ingest.store.release_refetches(&claimed[done..=done]).await?;
            must_rest = true;
            break;
        }
    }
    if must_rest {
        sleep(REST).await;
    }
    Ok(())
}

/// Imports the object. False if Dodo may answer better later.
pub async fn is_answered(ingest: &Ingest, dodo: &Api, object: Object, id: &str) -> store::Result<bool> {
    let subscription_id = (object == Object::Subscription).then_some(id);
    match Import::new(ingest, dodo).one(object, id).await {
        Ok(Change::Failed(failure)) => {
            tracing::warn!(id, subscription_id, cause = failure.for_logs(), "refetch failed")
        }
        Ok(change) => {
            tracing::info!(id, subscription_id, corrected = matches!(change, Change::Corrected(_)), "refetched")
        }
        Err(ImportError::Dodo(error)) => {
            if let Some(id) = subscription_id.filter(|_| error.is_not_found()) {
                ingest.store.mark_unknown(id).await?;
            }
            tracing::warn!(id, subscription_id, cause = error.to_string(), "refetch failed");
            return Ok(!error.may_pass());
        }
        Err(ImportError::Store(error)) => return Err(error),
    }
    Ok(true)
}
