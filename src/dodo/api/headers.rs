//! What a reply's headers say about time.

use std::time::Duration;

use chrono::{DateTime, TimeDelta, Utc};
use reqwest::header::HeaderMap;

use crate::http;

/// When a call that `took` this long was made, by Dodo's clock. By ours, if it ran ahead, an import
/// would beat webhooks that are really newer, and if it ran behind, lose to older ones.
pub fn by_dodos_clock(asked_at: DateTime<Utc>, took: Duration, headers: &HeaderMap) -> DateTime<Utc> {
    let answered_at = headers.get("date").and_then(|date| DateTime::parse_from_rfc2822(date.to_str().ok()?).ok());
    // The header is cut to whole seconds.
    answered_at.map_or(asked_at, |at| asked_at.clamp(at.to_utc() - took, at.to_utc() + TimeDelta::seconds(1)))
}

/// Dodo does not document the unit of `X-RateLimit-Reset`, so its size decides.
pub fn retry_after(headers: &HeaderMap, now: DateTime<Utc>) -> Option<Duration> {
    let until_reset = || {
        let reset: f64 = headers.get("x-ratelimit-reset")?.to_str().ok()?.parse().ok()?;
        let now = now.timestamp_millis() as f64 / 1e3;
        let seconds = match reset {
            1e12.. => reset / 1e3 - now,
            1e9.. => reset - now,
            120.0.. => reset / 1e3,
            _ => reset,
        };
        Duration::try_from_secs_f64(seconds).ok()
    };
    http::retry_after(headers, now).or_else(until_reset).filter(|wait| !wait.is_zero())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn header(name: &'static str, value: &str) -> HeaderMap {
        HeaderMap::from_iter([(name.try_into().unwrap(), value.try_into().unwrap())])
    }

    #[test]
    fn a_reset_is_understood_in_any_unit() {
        let now = DateTime::from_timestamp(1_800_000_000, 0).unwrap();
        for reset in ["7", "7000", "1800000007", "1800000007000"] {
            assert_eq!(retry_after(&header("x-ratelimit-reset", reset), now), Some(Duration::from_secs(7)), "{reset}");
        }
        for wait in ["2", "Fri, 15 Jan 2027 08:00:02 GMT"] {
            assert_eq!(retry_after(&header("retry-after", wait), now), Some(Duration::from_secs(2)), "{wait}");
        }
        assert_eq!(retry_after(&header("retry-after", "NaN"), now), None);
    }

    #[test]
    fn a_clock_of_ours_that_is_off_is_corrected() {
        let dodo = header("date", "Fri, 15 Jan 2027 08:00:00 GMT");
        let at = |seconds: i64| DateTime::from_timestamp(1_800_000_000 + seconds, 0).unwrap();
        for (ours, expected) in [(90, 1), (-1, -1), (-90, -2)] {
            assert_eq!(by_dodos_clock(at(ours), Duration::from_secs(2), &dodo), at(expected));
        }
    }
}
