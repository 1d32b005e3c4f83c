//! Parsers for single values. An error finishes the sentence "NAME …" and never repeats the value.

use std::{
    net::{IpAddr, Ipv4Addr},
    time::Duration,
};

use secrecy::SecretString;
use tracing_subscriber::filter::Targets;
use url::Url;

use super::source::{QUOTES, trim};
use crate::{dodo::signature::Secret, schema::SchemaName};

pub type Parsed<T> = Result<T, String>;

pub fn url(value: &str) -> Parsed<Url> {
    Url::parse(value)
        .ok()
        .filter(|url| matches!(url.scheme(), "http" | "https") && url.username().is_empty() && url.password().is_none())
        .ok_or_else(|| "is not a URL. Write it in full, starting with https:// or http://".into())
}

/// An address that paths are appended to.
pub fn base_url(value: &str) -> Parsed<Url> {
    let url = url(value.trim_end_matches('/'))?;
    match url.query().or(url.fragment()) {
        Some(_) => Err("must end before any ? or #".into()),
        None => Ok(url),
    }
}

pub fn project_url(value: &str) -> Parsed<Url> {
    match base_url(value.trim_end_matches('/').trim_end_matches("/rest/v1"))? {
        url if url.host_str() == Some("supabase.com") => {
            Err("is the dashboard's URL. Use the project's URL, https://<ref>.supabase.co".into())
        }
        url => Ok(url),
    }
}

/// A secret that is sent in a header.
pub fn token(value: &str) -> Parsed<SecretString> {
    if value.bytes().all(|byte| byte.is_ascii_graphic()) && !value.contains(QUOTES) {
        Ok(value.into())
    } else {
        Err("has a space, quote or line break inside. Copy it again, in one piece".into())
    }
}

pub fn service_key(value: &str) -> Parsed<SecretString> {
    let key = token(value)?;
    let claims = jsonwebtoken::dangerous::insecure_decode_claims::<serde_json::Value>(value).unwrap_or_default();
    let kind = match claims["role"].as_str() {
        Some("service_role") => return Ok(key),
        None if value.starts_with("sb_secret_") => return Ok(key),
        None if value.starts_with("sb_publishable_") => "holds the publishable key",
        Some("anon") => "holds the anon key",
        Some(_) => "holds a token for another role",
        None => "is not a Supabase key",
    };
    Err(format!("{kind}. Use a secret key (sb_secret_…) or the service_role key, from Project Settings > API Keys"))
}

pub fn webhook_secrets(value: &str) -> Parsed<Vec<Secret>> {
    let remedy = "is not whsec_ followed by base64. Copy the endpoint's signing secret from Dodo's dashboard";
    list(value).map(|item| Secret::parse(item).ok_or_else(|| remedy.into())).collect()
}

/// Those that we sign with.
pub fn own_secrets(value: &str) -> Parsed<Vec<Secret>> {
    let secrets = webhook_secrets(value).ok().filter(|secrets| !secrets.is_empty());
    secrets.ok_or_else(|| "is not whsec_ followed by base64. `echo whsec_$(openssl rand -base64 32)` makes one".into())
}

pub fn dodo_environment(value: &str) -> Parsed<Url> {
    match value.to_ascii_lowercase().as_str() {
        "live_mode" => url("https://live.dodopayments.com"),
        "test_mode" => url("https://test.dodopayments.com"),
        _ => Err("must be live_mode or test_mode".into()),
    }
}

/// Empty allows any origin.
pub fn origins(value: &str) -> Parsed<Vec<String>> {
    if list(value).any(|item| item == "*") {
        return Ok(Vec::new());
    }
    let origin = |item: &str| Some(url(item).ok().filter(|_| !item.contains('*'))?.origin().ascii_serialization());
    let origins: Option<Vec<_>> = list(value).map(origin).collect();
    origins.ok_or_else(|| "must list exact origins, such as https://app.example.com, separated by commas".into())
}

pub fn schema(value: &str) -> Parsed<SchemaName> {
    value.parse()
}

pub fn host(value: &str) -> Parsed<IpAddr> {
    match value.trim_matches(['[', ']']) {
        "localhost" => Ok(Ipv4Addr::LOCALHOST.into()),
        address => address.parse().map_err(|_| "must be an IP address, such as 0.0.0.0 or 127.0.0.1".into()),
    }
}

pub fn port(value: &str) -> Parsed<u16> {
    value.parse().map_err(|_| "must be a whole number up to 65535".into())
}

pub fn calls(value: &str) -> Parsed<u32> {
    let calls = value.parse().ok().filter(|calls| (10..=100_000).contains(calls));
    calls.ok_or_else(|| "must be a whole number from 10 to 100000, such as 240".into())
}

pub fn sweep_seconds(value: &str) -> Parsed<Duration> {
    let seconds = value.parse().ok().filter(|seconds| (1..=3600).contains(seconds));
    seconds.map(Duration::from_secs).ok_or_else(|| "must be a whole number from 1 to 3600, such as 30".into())
}

pub fn is_json_format(value: &str) -> Parsed<bool> {
    match value.to_ascii_lowercase().as_str() {
        "json" => Ok(true),
        "text" => Ok(false),
        _ => Err("must be text or json".into()),
    }
}

pub fn log_filter(value: &str) -> Parsed<Targets> {
    value.parse().map_err(|_| "must be a level such as info, or target=level pairs".into())
}

pub fn list(value: &str) -> impl Iterator<Item = &str> {
    value.split(',').map(|item| trim(trim(item).trim_matches(QUOTES))).filter(|item| !item.is_empty())
}
