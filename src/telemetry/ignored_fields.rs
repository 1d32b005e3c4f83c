//! Tells the operator which fields of a request were ignored.

use std::{num::NonZeroU32, sync::LazyLock};

use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};

/// Any user can send such fields, so neither the number of lines nor their length is theirs to choose.
static LINES: LazyLock<DefaultDirectRateLimiter> =
    LazyLock::new(|| RateLimiter::direct(Quota::per_minute(NonZeroU32::new(6).unwrap())));

pub fn report(route: &str, fields: impl IntoIterator<Item = impl AsRef<str>>) {
    let fields = Vec::from_iter(fields.into_iter().take(10).map(|name| format!("{:.60}", name.as_ref())));
    if !fields.is_empty() && LINES.check().is_ok() {
        tracing::warn!(route, fields = fields.join(", "), "dropped fields that are unknown, or that Dodo would refuse");
    }
}
