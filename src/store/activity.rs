//! What this process has written, for background work that follows it or makes way for it.

use std::{
    sync::{Mutex, PoisonError},
    time::Duration,
};

use tokio::{
    sync::Notify,
    time::{Instant, sleep_until},
};

use super::due_work::Job;

/// Rows share a write only when deliveries come faster than the database answers.
const ROWS_IN_A_RUSH: usize = 16;
const RUSH_LASTS: Duration = Duration::from_millis(100);
const MAKE_WAY_FOR: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Activity {
    /// Says that what is due may have changed.
    pub work_changed: Notify,
    jobs: [Notify; Job::ALL.len()],
    rush_ends_at: Mutex<Option<Instant>>,
}

impl Activity {
    /// If the job is running, it runs once more.
    pub fn wake(&self, job: Job) {
        self.jobs[job as usize].notify_one();
    }

    pub async fn woken(&self, job: Job) {
        self.jobs[job as usize].notified().await;
    }

    /// For a write that may change someone's account.
    pub(super) fn note_write(&self, rows: usize) {
        if rows >= ROWS_IN_A_RUSH {
            *self.rush_ends_at.lock().unwrap_or_else(PoisonError::into_inner) = Some(Instant::now() + RUSH_LASTS);
        }
        self.wake(Job::Reviews);
        self.work_changed.notify_one();
    }

    /// Waits while deliveries need the database for themselves, but for a second at most.
    pub async fn make_way(&self) {
        let latest = Instant::now() + MAKE_WAY_FOR;
        let rush_ends_at = || *self.rush_ends_at.lock().unwrap_or_else(PoisonError::into_inner);
        while let Some(end) = rush_ends_at().map(|end| end.min(latest)).filter(|end| *end > Instant::now()) {
            sleep_until(end).await;
        }
    }
}
