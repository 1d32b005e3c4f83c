//! Bounds the requests that make calls of their own, and each user's share of them.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::batch::Unserved;

const PLACES: usize = 512;
const PLACES_A_USER: usize = 64;
const LONGEST_IN_QUEUE: Duration = Duration::from_secs(5);

pub struct FairQueue {
    places: Arc<Semaphore>,
    lanes: Arc<Semaphore>,
    lanes_a_user: usize,
    /// Each user's lanes, shared by their requests that wait or run.
    users: Mutex<HashMap<String, Arc<Semaphore>>>,
}

/// A request runs while it holds this.
pub struct Pass {
    _permits: [OwnedSemaphorePermit; 3],
}

impl FairQueue {
    pub fn new(lanes: usize, lanes_a_user: usize) -> Self {
        let semaphore = |permits| Arc::new(Semaphore::new(permits));
        Self { places: semaphore(PLACES), lanes: semaphore(lanes), lanes_a_user, users: Mutex::default() }
    }

    /// A user queues behind their own requests first, so that they crowd nobody else out.
    pub async fn enter(&self, user_id: &str) -> Result<Pass, Unserved> {
        let place = self.places.clone().try_acquire_owned().map_err(|_| Unserved::Overloaded)?;
        let own_lanes = self.lanes_of(user_id).ok_or(Unserved::Overloaded)?;
        let wait = async {
            Some([place, own_lanes.acquire_owned().await.ok()?, self.lanes.clone().acquire_owned().await.ok()?])
        };
        let permits = tokio::time::timeout(LONGEST_IN_QUEUE, wait).await.ok().flatten();
        permits.map(|_permits| Pass { _permits }).ok_or(Unserved::Overloaded)
    }

    fn lanes_of(&self, user_id: &str) -> Option<Arc<Semaphore>> {
        let mut users = self.users.lock().unwrap_or_else(PoisonError::into_inner);
        if users.len() > 2 * PLACES {
            users.retain(|_, lanes| Arc::strong_count(lanes) > 1);
        }
        let lanes = users.entry(user_id.to_owned()).or_insert_with(|| Arc::new(Semaphore::new(self.lanes_a_user)));
        (Arc::strong_count(lanes) <= PLACES_A_USER).then(|| lanes.clone())
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;
    use tokio::time::{Instant, sleep};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_greedy_user_is_turned_away_at_once_and_holds_nobody_up() {
        let (queue, start) = (FairQueue::new(2, 1), Instant::now());
        let request = async |user| {
            let pass = queue.enter(user).await;
            let waited = start.elapsed();
            sleep(Duration::from_millis(10)).await;
            (pass.is_ok(), waited)
        };
        let mut answers = join_all(["greedy"; 2000].into_iter().chain(["other"]).map(request)).await;
        assert_eq!(answers.pop(), Some((true, Duration::ZERO)));
        assert_eq!(answers.iter().filter(|answer| **answer == (false, Duration::ZERO)).count(), 2000 - PLACES_A_USER);
    }
}
