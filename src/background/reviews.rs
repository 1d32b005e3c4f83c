//! Has the database write `billing_accounts`, and record the changes that the app is told of.

use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::scheduler::ASK_AFTER;
use crate::store::{self, Store, changes::Recorded, due_work::Job};

/// A purchase's events come together, and so share a review.
const GATHER_FOR: Duration = Duration::from_millis(200);

pub async fn review_due(store: &Store, is_sending: bool) -> store::Result<()> {
    sleep(GATHER_FOR).await;
    loop {
        store.activity.make_way().await;
        let review = store.review_accounts(is_sending).await?;
        for Recorded { id, user_id, r#type, tier } in &review.changes {
            tracing::info!(id, user_id, r#type, tier, "change");
        }
        if let Some(user_id) = review.failed.first() {
            tracing::warn!(user_id, "cannot write an account; `dodo-supabase doctor` says why");
        }
        if !review.changes.is_empty() {
            store.activity.wake(Job::Notices);
        }
        match Duration::try_from_secs_f64(review.wait).unwrap_or_default() {
            Duration::ZERO => {}
            // Sooner than the scheduler would learn of it.
            wait if wait < ASK_AFTER => drop(timeout(wait, store.activity.woken(Job::Reviews)).await),
            _ => return Ok(()),
        }
    }
}
