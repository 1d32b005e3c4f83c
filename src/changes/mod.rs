//! Tells the app what has changed. The database decides what that is, and this keeps asking it.

use std::time::Duration;

use tokio::time::{sleep, timeout};

use crate::store::{Store, changes::Recorded};

/// The longest that a write from elsewhere, such as an edit of `plans`, goes unnoticed.
const SWEEP_EVERY: Duration = Duration::from_secs(5);
/// A purchase's events come together, and so share a review.
const GATHER_FOR: Duration = Duration::from_millis(200);

/// Runs until dropped.
pub async fn run(store: Store) {
    keep_reviewing(&store).await;
}

async fn keep_reviewing(store: &Store) {
    loop {
        let wait = match store.review_accounts(false).await {
            Ok(review) => {
                for Recorded { id, user_id, r#type, tier } in &review.changes {
                    tracing::info!(id, user_id, r#type, tier, "change");
                }
                if let Some(user_id) = review.failed.first() {
                    tracing::warn!(user_id, "cannot write an account; `dodo-supabase doctor` says why");
                }
                pause(review.wait)
            }
            Err(error) => {
                tracing::warn!(cause = error.code, "cannot review accounts; `dodo-supabase doctor` says why");
                SWEEP_EVERY
            }
        };
        if !wait.is_zero() && timeout(wait, store.activity.written.notified()).await.is_ok() {
            sleep(GATHER_FOR).await;
        }
        store.activity.make_way().await;
    }
}

/// For the seconds until the database has more to do.
fn pause(seconds: f64) -> Duration {
    Duration::try_from_secs_f64(seconds).unwrap_or_default().min(SWEEP_EVERY)
}
