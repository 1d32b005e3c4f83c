//! This process's writes to the mirror, for background work that follows them or makes way for them.

use std::{
    sync::{Mutex, PoisonError},
    time::Duration,
};

use tokio::{
    sync::Notify,
    time::{Instant, sleep},
};

/// Rows share a write only when deliveries come faster than the database answers.
const ROWS_IN_A_RUSH: usize = 16;
const RUSH_LASTS: Duration = Duration::from_millis(300);
const MAKE_WAY_FOR: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Activity {
    pub written: Notify,
    last_rush: Mutex<Option<Instant>>,
}

impl Activity {
    pub(super) fn note_write(&self, rows: usize) {
        if rows >= ROWS_IN_A_RUSH {
            *self.last_rush.lock().unwrap_or_else(PoisonError::into_inner) = Some(Instant::now());
        }
        self.written.notify_one();
    }

    /// Returns at once, unless deliveries need the database for themselves.
    pub async fn make_way(&self) {
        let last_rush = *self.last_rush.lock().unwrap_or_else(PoisonError::into_inner);
        if last_rush.is_some_and(|at| at.elapsed() < RUSH_LASTS) {
            sleep(MAKE_WAY_FOR).await;
        }
    }
}
