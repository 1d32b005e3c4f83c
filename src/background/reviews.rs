//! Tells the app what has changed. The database decides what that is, and this keeps asking it.

use std::{sync::Arc, time::Duration};

use tokio::time::{sleep, timeout};

use super::notices::{self, Sender};
use crate::store::{Store, changes::Recorded};

/// The longest that a write from elsewhere, such as an edit of `plans`, goes unnoticed.
const SWEEP_EVERY: Duration = Duration::from_secs(5);
/// A purchase's events come together, and so share a review.
const GATHER_FOR: Duration = Duration::from_millis(200);

/// Runs until dropped.
pub async fn run(store: Store, sender: Option<Arc<Sender>>) {
    let send = async {
        if let Some(sender) = &sender {
            tokio::join!(sender.keep_sending(&store), notices::keep_counting(&store));
        }
    };
    tokio::join!(keep_reviewing(&store, sender.as_deref()), send);
}

async fn keep_reviewing(store: &Store, sender: Option<&Sender>) {
    loop {
        let wait = match store.review_accounts(sender.is_some()).await {
            Ok(review) => {
                for Recorded { id, user_id, r#type, tier } in &review.changes {
                    tracing::info!(id, user_id, r#type, tier, "change");
                }
                if let Some(user_id) = review.failed.first() {
                    tracing::warn!(user_id, "cannot write an account; `dodo-supabase doctor` says why");
                }
                if let Some(sender) = sender.filter(|_| !review.changes.is_empty()) {
                    sender.recorded.notify_one();
                }
                Duration::try_from_secs_f64(review.wait).unwrap_or_default().min(SWEEP_EVERY)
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
