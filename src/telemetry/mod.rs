//! What the service tells its operator, beside plain log lines.

pub mod ignored_fields;
pub mod metrics;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

static IS_HUSHED: AtomicBool = AtomicBool::new(false);

/// While this lives, routine log lines are left out, so that they do not bury a progress bar.
pub struct Hush(());

pub fn hush() -> Hush {
    IS_HUSHED.store(true, Relaxed);
    Hush(())
}

pub fn is_hushed() -> bool {
    IS_HUSHED.load(Relaxed)
}

impl Drop for Hush {
    fn drop(&mut self) {
        IS_HUSHED.store(false, Relaxed);
    }
}
