//! Retries logged events that could not be applied.

use crate::{ingest::Ingest, store};

/// The wait doubles from 15 seconds to 6 hours, so this many take over two days.
pub const MAX_ATTEMPTS: u32 = 20;
const AT_ONCE: usize = 25;

pub async fn retry_due(ingest: &Ingest) -> store::Result<()> {
    loop {
        let ids = ingest.store.claim_due_events(MAX_ATTEMPTS, AT_ONCE).await?;
        for (webhook_id, result) in ingest.replay(&ids).await? {
            match result {
                Ok(()) => tracing::info!(webhook_id, "retry applied"),
                Err(failure) => tracing::warn!(webhook_id, cause = failure.for_logs(), "retry failed"),
            }
        }
        if ids.len() < AT_ONCE {
            return Ok(());
        }
        ingest.store.activity.make_way().await;
    }
}
