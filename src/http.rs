//! The one HTTP client behind every outgoing call.

use std::{error::Error, time::Duration};

use anyhow::Context;
use chrono::{DateTime, Utc};
use reqwest::header::{HeaderMap, RETRY_AFTER};
use url::{Host, Url};

/// `main_peer` on loopback means a local stack, which a proxy from the environment could not reach.
pub fn client(main_peer: &Url) -> anyhow::Result<reqwest::Client> {
    let builder = reqwest::Client::builder()
        .user_agent(concat!("dodo-supabase/", env!("CARGO_PKG_VERSION")))
        // A redirect would carry the `apikey` header to another host.
        .redirect(reqwest::redirect::Policy::none())
        .connect_timeout(Duration::from_secs(3))
        .timeout(Duration::from_secs(30))
        .pool_idle_timeout(Duration::from_secs(25));
    let builder = if is_loopback(main_peer) { builder.no_proxy() } else { builder };
    builder.build().context("cannot set up HTTPS; are CA certificates installed?")
}

pub fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        host => host == Some(Host::Domain("localhost")),
    }
}

/// As a browser sees it, which also takes every name under `localhost` for this machine.
pub fn is_this_machine(url: &Url) -> bool {
    matches!(url.scheme(), "http" | "https")
        && (is_loopback(url) || url.domain().is_some_and(|name| name.ends_with(".localhost")))
}

/// Why a call failed, without its URL, which may hold ids.
pub fn root_cause(error: reqwest::Error) -> String {
    let error = error.without_url();
    let mut cause: &dyn Error = &error;
    while let Some(deeper) = cause.source() {
        cause = deeper;
    }
    cause.to_string()
}

/// The wait that a reply asks for, as seconds or as a date.
pub fn retry_after(headers: &HeaderMap, now: DateTime<Utc>) -> Option<Duration> {
    let text = headers.get(RETRY_AFTER)?.to_str().ok()?;
    match text.parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => (DateTime::parse_from_rfc2822(text).ok()?.to_utc() - now).to_std().ok(),
    }
}

/// Appends a path of ours, whether or not `base` ends in a slash.
pub fn join(base: &Url, path: &str) -> String {
    format!("{}/{path}", base.as_str().trim_end_matches('/'))
}
