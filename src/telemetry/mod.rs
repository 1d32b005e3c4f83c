//! What the service tells its operator, beside plain log lines.

pub mod ignored_fields;
pub mod metrics;
