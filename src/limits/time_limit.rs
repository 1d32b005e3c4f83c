//! A limit on the time that one piece of work may spend waiting for one peer.
//!
//! A request that calls both the database and Dodo has one for each, so a timeout blames the slow one.

use std::{
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use tokio::time::{Instant, timeout_at};

/// Clones share the limit. Calls that overlap use it up once.
#[derive(Clone)]
pub struct TimeLimit(Arc<Mutex<Clock>>);

struct Clock {
    left: Duration,
    waiting: usize,
    since: Instant,
}

impl TimeLimit {
    pub fn of(limit: Duration) -> Self {
        Self(Arc::new(Mutex::new(Clock { left: limit, waiting: 0, since: Instant::now() })))
    }

    /// `None` if the time runs out first.
    pub async fn wait<T>(&self, call: impl Future<Output = T>) -> Option<T> {
        let deadline = {
            let mut clock = self.clock();
            if clock.waiting == 0 {
                clock.since = Instant::now();
            }
            clock.waiting += 1;
            clock.since + clock.left
        };
        let _waiting = Waiting(self);
        if deadline <= Instant::now() { None } else { timeout_at(deadline, call).await.ok() }
    }

    fn clock(&self) -> MutexGuard<'_, Clock> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

struct Waiting<'a>(&'a TimeLimit);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        let mut clock = self.0.clock();
        clock.waiting -= 1;
        if clock.waiting == 0 {
            clock.left = clock.left.saturating_sub(clock.since.elapsed());
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::sleep;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn only_waiting_counts_and_overlapping_calls_count_once() {
        let (time_limit, seconds) = (TimeLimit::of(Duration::from_secs(8)), |n| sleep(Duration::from_secs(n)));
        assert_eq!(tokio::join!(time_limit.wait(seconds(3)), time_limit.wait(seconds(3))), (Some(()), Some(())));
        seconds(60).await;
        assert_eq!(time_limit.wait(seconds(4)).await, Some(()));
        assert_eq!(time_limit.wait(seconds(2)).await, None);
        assert_eq!(time_limit.wait(async {}).await, None);
    }
}
