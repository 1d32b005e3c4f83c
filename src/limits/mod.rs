//! What keeps the service within its means: shared calls, bounded queues and time limits.

pub mod batch;
pub mod fair_queue;
pub mod time_limit;
