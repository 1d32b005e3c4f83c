//! Carries out the erasures that were asked for.

use crate::{
    dodo::api::Api,
    ingest::Ingest,
    store::{self, due_work::Job, erasures::Erasure},
    users::erasure,
};

pub async fn erase_due(ingest: &Ingest, dodo: Option<&Api>) -> store::Result<()> {
    while let Some(Erasure { user_id, attempts }) = ingest.store.claim_erasure().await? {
        match erasure::carry_out(ingest, dodo, &user_id, attempts).await {
            Ok(()) => tracing::info!(user_id, "erased"),
            Err(stuck) => tracing::warn!(user_id, cause = stuck.to_string(), "erasure failed"),
        }
        ingest.store.activity.wake(Job::Reviews);
    }
    Ok(())
}
