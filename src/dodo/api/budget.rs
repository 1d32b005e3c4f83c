//! One budget of calls for every instance and command, since Dodo limits the business as a whole.

use std::time::Duration;

use futures_util::future::BoxFuture;

/// Why Dodo is being called. Each may use a share of the limit, which leaves the rest to those above it.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// Checkout and the portal. The last few calls are a margin for those that arrive late.
    Selling = 95,
    Managing = 85,
    Refreshing = 70,
    /// Nobody is waiting, so it waits its turn and retries.
    Bulk = 60,
}

/// How many calls, by anyone, may have been made once these are.
pub struct Ceiling {
    pub a_minute: u32,
    pub a_second: u32,
}

impl Purpose {
    pub(super) fn ceiling(self, calls_a_minute: u32) -> Ceiling {
        let share = |limit: u32| (u64::from(limit) * self as u64 / 100) as u32;
        // Dodo's tiers: 240 and 40, 1,000 and 100, 5,000 and 500.
        Ceiling { a_minute: share(calls_a_minute), a_second: share((calls_a_minute / 10).max(40)) }
    }
}

/// Where the calls are counted.
pub trait Budget: Send + Sync {
    /// Counts the calls and gives zero, or else gives the time until they would fit.
    fn take(&self, calls: u32, ceiling: Ceiling) -> BoxFuture<'_, Result<Duration, String>>;
}
