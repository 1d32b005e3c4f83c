//! Asks the database which work is due and when the next is, and wakes the jobs.

use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until, timeout_at};

use super::events::MAX_ATTEMPTS;
use crate::{
    store::{self, Store, due_work::Job},
    telemetry::metrics::METRICS,
};

/// After a write or a job, which may have made more work. So a busy instance asks once a second.
pub const ASK_AFTER: Duration = Duration::from_secs(1);
/// It doubles with each further failure, up to the idle sweep.
const AFTER_A_FAILURE: Duration = Duration::from_secs(2);

pub struct Scheduler<'a> {
    store: &'a Store,
    /// The longest that it goes without asking.
    idle_sweep: Duration,
}

impl<'a> Scheduler<'a> {
    pub fn new(store: &'a Store, idle_sweep: Duration) -> Self {
        Self { store, idle_sweep }
    }

    /// Runs until dropped.
    pub async fn keep_asking(&self) {
        let mut failures = 0;
        loop {
            let result = self.wake_due_jobs().await;
            failures = if result.is_ok() { 0 } else { failures + 1 };
            let wait = result.unwrap_or_else(|error| {
                tracing::warn!(cause = error.code, "cannot ask which work is due; `dodo-supabase doctor` says why");
                // If only this query is at fault, the jobs can still find their work.
                Job::ALL.into_iter().filter(|_| error.is_from_database()).for_each(|job| self.store.activity.wake(job));
                self.wait_after(failures)
            });
            let next = Instant::now() + wait;
            if timeout_at(next, self.store.activity.work_changed.notified()).await.is_ok() {
                sleep_until(next.min(Instant::now() + ASK_AFTER)).await;
                self.store.activity.make_way().await;
            }
        }
    }

    /// Returns how long it can wait before it asks again.
    async fn wake_due_jobs(&self) -> store::Result<Duration> {
        let work = self.store.due_work(MAX_ATTEMPTS).await?;
        METRICS.unsent_notices(work.unsent_notices.waiting, work.unsent_notices.given_up);
        let mut wait = self.idle_sweep;
        for job in Job::ALL {
            match work.due_in(job) {
                Some(Duration::ZERO) => self.store.activity.wake(job),
                // So that a backlog whose items fall due one after another is not asked about for each.
                Some(due_in) => wait = wait.min(due_in.max(ASK_AFTER / 4)),
                None => {}
            }
        }
        Ok(wait)
    }

    /// Does `work` each time that the job is woken, until dropped.
    pub async fn run<Work: Future<Output = store::Result<()>>>(&self, job: Job, work: impl Fn() -> Work) {
        let mut failures = 0;
        loop {
            self.store.activity.woken(job).await;
            match work().await {
                Ok(()) => failures = 0,
                Err(error) => {
                    tracing::warn!(
                        job = job.name(),
                        cause = error.code,
                        "a job failed; `dodo-supabase doctor` says why"
                    );
                    failures += 1;
                    sleep(self.wait_after(failures)).await;
                    self.store.activity.wake(job);
                }
            }
            self.store.activity.work_changed.notify_one();
        }
    }

    fn wait_after(&self, failures: u32) -> Duration {
        (AFTER_A_FAILURE * 2_u32.pow(failures.min(12) - 1)).min(self.idle_sweep)
    }
}
