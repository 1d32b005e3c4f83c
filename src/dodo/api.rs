//! The few calls we make to Dodo's REST API. Replies are read loosely: only what we use must be there.

use std::{num::NonZeroU32, time::Duration};

use chrono::{DateTime, TimeDelta, Utc};
use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use reqwest::{Method, RequestBuilder, StatusCode, header::HeaderMap};
use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Value, json, value::RawValue};
use url::Url;

use super::{Object, json};
use crate::http;

/// A burst and then 200 a minute stays under Dodo's lowest limits of 40 a second and 240 a minute.
const PACE: Quota = Quota::per_minute(NonZeroU32::new(200).unwrap()).allow_burst(NonZeroU32::new(30).unwrap());
const LONGEST_WAIT: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub struct Credentials {
    pub key: SecretString,
    pub base_url: Url,
}

pub struct Api {
    http: reqwest::Client,
    credentials: Credentials,
    /// Set for bulk work, which keeps to the rate limit and retries.
    pace: Option<DefaultDirectRateLimiter>,
}

#[derive(Debug, thiserror::Error)]
pub enum ApiError {
    #[error("Dodo could not be reached: {0}")]
    Unreachable(String),
    #[error("Dodo answered {status}{}", code.as_ref().map(|code| format!(" ({code})")).unwrap_or_default())]
    Refused { status: StatusCode, code: Option<String>, retry_after: Option<Duration> },
    #[error("Dodo's reply lacks what its API promises")]
    Unreadable,
}

impl ApiError {
    /// Whether the same call might work later.
    pub fn may_pass(&self) -> bool {
        match self {
            Self::Unreachable(_) => true,
            Self::Refused { status, .. } => status.is_server_error() || *status == StatusCode::TOO_MANY_REQUESTS,
            Self::Unreadable => false,
        }
    }

    pub fn is_not_found(&self) -> bool {
        matches!(self, Self::Refused { status: StatusCode::NOT_FOUND, .. })
    }
}

/// A reply, and a moment no later than the one at which Dodo read it.
pub struct Fetched<T> {
    pub value: T,
    pub at: DateTime<Utc>,
}

#[derive(Deserialize)]
pub struct Endpoint {
    pub id: String,
    pub url: String,
    pub disabled: Option<bool>,
    /// None or empty means every type.
    pub filter_types: Option<Vec<String>>,
}

impl Api {
    /// For a user who is waiting: one try.
    pub fn interactive(http: reqwest::Client, credentials: Credentials) -> Self {
        Self { http, credentials, pace: None }
    }

    pub fn paced(http: reqwest::Client, credentials: Credentials) -> Self {
        Self { http, credentials, pace: Some(RateLimiter::direct(PACE)) }
    }

    /// Pages count from 0, and the first empty one is the end.
    pub async fn page(
        &self,
        object: Object,
        customer_id: Option<&str>,
        number: usize,
    ) -> Result<Fetched<Vec<Box<RawValue>>>, ApiError> {
        #[derive(Deserialize)]
        struct Page {
            items: Vec<Box<RawValue>>,
        }
        let request = || {
            let request = self.request(Method::GET, &[object.plural()]);
            request.query(&[("page_number", number), ("page_size", 100)]).query(&[("customer_id", customer_id)])
        };
        let Fetched { value: Page { items }, at } = self.send(request).await?;
        Ok(Fetched { value: items, at })
    }

    pub async fn get(&self, object: Object, id: &str) -> Result<Fetched<Box<RawValue>>, ApiError> {
        self.send(|| self.request(Method::GET, &[object.plural(), id])).await
    }

    /// Returns the new customer's id.
    pub async fn create_customer(&self, email: &str, name: &str, metadata: &Value) -> Result<String, ApiError> {
        let body = json!({"email": email, "name": name, "metadata": metadata});
        self.text_field("customer_id", || self.request(Method::POST, &["customers"]).json(&body)).await
    }

    /// Returns the checkout's URL.
    pub async fn create_checkout(&self, session: &Value) -> Result<String, ApiError> {
        self.text_field("checkout_url", || self.request(Method::POST, &["checkouts"]).json(session)).await
    }

    /// Returns the portal's URL.
    pub async fn create_portal(&self, customer_id: &str, return_url: Option<&str>) -> Result<String, ApiError> {
        let path = ["customers", customer_id, "customer-portal", "session"];
        self.text_field("link", || self.request(Method::POST, &path).query(&[("return_url", return_url)]).body(""))
            .await
    }

    pub async fn endpoints(&self) -> Result<Vec<Endpoint>, ApiError> {
        #[derive(Deserialize)]
        struct Page {
            data: Vec<Endpoint>,
            iterator: Option<String>,
            done: bool,
        }
        let (mut endpoints, mut iterator) = (Vec::new(), None);
        loop {
            let request = || self.request(Method::GET, &["webhooks"]).query(&[("iterator", &iterator)]);
            let page: Page = self.send(request).await?.value;
            endpoints.extend(page.data);
            if page.done || page.iterator.is_none() || page.iterator == iterator {
                return Ok(endpoints);
            }
            iterator = page.iterator;
        }
    }

    pub async fn endpoint_secret(&self, id: &str) -> Result<String, ApiError> {
        self.text_field("secret", || self.request(Method::GET, &["webhooks", id, "secret"])).await
    }

    fn request(&self, method: Method, path: &[&str]) -> RequestBuilder {
        let mut url = self.credentials.base_url.clone();
        if let Ok(mut segments) = url.path_segments_mut() {
            segments.pop_if_empty().extend(path);
        }
        self.http.request(method, url).bearer_auth(self.credentials.key.expose_secret())
    }

    async fn text_field(&self, name: &str, request: impl Fn() -> RequestBuilder) -> Result<String, ApiError> {
        let reply: Value = self.send(request).await?.value;
        reply[name].as_str().filter(|text| !text.is_empty()).map(str::to_owned).ok_or(ApiError::Unreadable)
    }

    async fn send<T: DeserializeOwned>(&self, request: impl Fn() -> RequestBuilder) -> Result<Fetched<T>, ApiError> {
        let Some(pace) = &self.pace else { return send_once(request()).await };
        let mut retries = 0;
        loop {
            pace.until_ready().await;
            let backoff = Duration::from_millis(500) * 2_u32.pow(retries);
            let wait = match send_once(request()).await {
                Err(ApiError::Refused { status: StatusCode::TOO_MANY_REQUESTS, retry_after, .. }) if retries < 10 => {
                    retry_after.unwrap_or(backoff * 2)
                }
                Err(ApiError::Refused { status, .. }) if status.is_server_error() && retries < 3 => backoff,
                Err(ApiError::Unreachable(_)) if retries < 3 => backoff,
                result => return result,
            };
            tokio::time::sleep(wait.min(LONGEST_WAIT)).await;
            retries += 1;
        }
    }
}

async fn send_once<T: DeserializeOwned>(request: RequestBuilder) -> Result<Fetched<T>, ApiError> {
    let unreachable = |error| ApiError::Unreachable(http::root_cause(error));
    let asked_at = Utc::now();
    let response = request.send().await.map_err(unreachable)?;
    let (status, retry_after) = (response.status(), retry_after(response.headers(), Utc::now()));
    let at = no_later_than_dodo(asked_at, response.headers());
    let body = response.bytes().await.map_err(unreachable)?;
    if !status.is_success() {
        // Its message may quote a buyer's details; its code does not.
        let reply: Value = serde_json::from_slice(&body).unwrap_or_default();
        let is_word = |code: &&str| code.len() <= 64 && code.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        let code = reply["code"].as_str().filter(is_word).map(str::to_owned);
        return Err(ApiError::Refused { status, code, retry_after });
    }
    let value = json::storable(&body).ok().and_then(|text| serde_json::from_str(&text).ok());
    Ok(Fetched { value: value.ok_or(ApiError::Unreadable)?, at })
}

/// If our clock ran ahead of Dodo's, what we import would beat webhooks that are really newer.
fn no_later_than_dodo(ours: DateTime<Utc>, headers: &HeaderMap) -> DateTime<Utc> {
    let theirs = headers.get("date").and_then(|date| DateTime::parse_from_rfc2822(date.to_str().ok()?).ok());
    // The header is cut to whole seconds.
    theirs.map_or(ours, |theirs| ours.min(theirs.to_utc() + TimeDelta::seconds(1)))
}

/// Dodo does not document the unit of `X-RateLimit-Reset`, so its size decides.
fn retry_after(headers: &HeaderMap, now: DateTime<Utc>) -> Option<Duration> {
    let number = |name| headers.get(name)?.to_str().ok()?.parse::<f64>().ok();
    let now = now.timestamp_millis() as f64 / 1e3;
    let seconds = number("retry-after").or_else(|| {
        number("x-ratelimit-reset").map(|reset| match reset {
            1e12.. => reset / 1e3 - now,
            1e9.. => reset - now,
            120.0.. => reset / 1e3,
            _ => reset,
        })
    })?;
    Duration::try_from_secs_f64(seconds).ok().filter(|wait| !wait.is_zero())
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
        assert_eq!(retry_after(&header("retry-after", "2"), now), Some(Duration::from_secs(2)));
        assert_eq!(retry_after(&header("retry-after", "NaN"), now), None);
    }

    #[test]
    fn a_fast_clock_of_ours_is_held_back() {
        let dodo = header("date", "Fri, 15 Jan 2027 08:00:00 GMT");
        let at = |seconds: i64| DateTime::from_timestamp(1_800_000_000 + seconds, 0).unwrap();
        assert_eq!(no_later_than_dodo(at(90), &dodo), at(1));
        assert_eq!(no_later_than_dodo(at(-5), &dodo), at(-5));
    }
}
