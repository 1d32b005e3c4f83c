//! Dodo's REST API. This file sends requests, within the budget; `calls` and `subscriptions` hold them.

pub mod budget;
pub mod calls;
mod error;
mod headers;
pub mod paging;
pub mod subscriptions;

use std::{
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    time::Duration,
};

use budget::{Budget, Purpose};
use chrono::{DateTime, Utc};
pub use error::ApiError;
use reqwest::{Method, RequestBuilder, StatusCode};
use secrecy::{ExposeSecret, SecretString};
use serde::de::DeserializeOwned;
use tokio::time::{Instant, sleep};
use url::Url;

use super::json;
use crate::{http, limits::time_limit::TimeLimit};

/// For all the calls of one request together.
const TIME_FOR_ALL_CALLS: Duration = Duration::from_secs(12);
/// A user sits out the limit for a second this many times, but not the limit for a minute.
const SHORT_WAITS: u32 = 3;
const SHORT_WAIT: Duration = Duration::from_millis(1200);
const LONGEST_WAIT: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub struct Credentials {
    pub key: SecretString,
    pub base_url: Url,
    pub calls_a_minute: u32,
}

/// For one request, command or background task.
pub struct Api {
    http: reqwest::Client,
    credentials: Credentials,
    purpose: Purpose,
    budget: Option<Box<dyn Budget>>,
    reserved: AtomicU32,
    time_limit: TimeLimit,
}

/// A reply, and a moment no later than the one at which Dodo read it.
pub struct Fetched<T> {
    pub value: T,
    pub at: DateTime<Utc>,
}

impl Api {
    pub fn new(http: reqwest::Client, credentials: Credentials, purpose: Purpose) -> Self {
        Self {
            http,
            credentials,
            purpose,
            budget: None,
            reserved: AtomicU32::new(0),
            time_limit: TimeLimit::of(TIME_FOR_ALL_CALLS),
        }
    }

    pub fn counted_by(self, budget: impl Budget + 'static) -> Self {
        Self { budget: Some(Box::new(budget)), ..self }
    }

    /// Takes the next calls from the budget at once, so that work is not begun and then refused halfway.
    pub async fn reserve(&self, calls: u32) -> Result<(), ApiError> {
        self.take(calls).await?;
        self.reserved.fetch_add(calls, Relaxed);
        Ok(())
    }

    async fn take(&self, calls: u32) -> Result<(), ApiError> {
        let Some(budget) = self.budget.as_ref().filter(|_| calls > 0) else { return Ok(()) };
        let mut waits = 0;
        loop {
            let ceiling = self.purpose.ceiling(self.credentials.calls_a_minute);
            match budget.take(calls, ceiling).await.map_err(ApiError::Uncounted)? {
                Duration::ZERO => return Ok(()),
                wait if self.purpose == Purpose::Bulk || wait < SHORT_WAIT && waits < SHORT_WAITS => sleep(wait).await,
                wait => return Err(ApiError::Busy { wait: Some(wait) }),
            }
            waits += 1;
        }
    }

    /// `finish` adds the query, the body or a header.
    async fn send<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &[&str],
        finish: impl Fn(RequestBuilder) -> RequestBuilder,
    ) -> Result<Fetched<T>, ApiError> {
        let Fetched { value: body, at } = self.send_for_bytes(method, path, finish).await?;
        let text = json::storable(if body.is_empty() { b"null" } else { &body });
        Ok(Fetched { value: serde_json::from_str(&text).map_err(|_| ApiError::Unreadable)?, at })
    }

    async fn send_for_bytes(
        &self,
        method: Method,
        path: &[&str],
        finish: impl Fn(RequestBuilder) -> RequestBuilder,
    ) -> Result<Fetched<Vec<u8>>, ApiError> {
        let mut url = self.credentials.base_url.clone();
        if let Ok(mut segments) = url.path_segments_mut() {
            segments.pop_if_empty().extend(path);
        }
        let mut retries = 0;
        loop {
            if self.reserved.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)).is_err() {
                self.take(1).await?;
            }
            let request =
                self.http.request(method.clone(), url.clone()).bearer_auth(self.credentials.key.expose_secret());
            let attempt = send_once(finish(request), &method, path[0]);
            if self.purpose != Purpose::Bulk {
                let too_slow = || Err(ApiError::Unreachable("it did not answer in time".into()));
                return self.time_limit.wait(attempt).await.unwrap_or_else(too_slow);
            }
            let backoff = Duration::from_millis(500) * 2_u32.pow(retries);
            let wait = match attempt.await {
                Err(ApiError::Busy { wait }) if retries < 10 => wait.unwrap_or(backoff * 2),
                Err(error) if error.may_pass() && retries < 3 => backoff,
                result => return result,
            };
            sleep(wait.min(LONGEST_WAIT)).await;
            retries += 1;
        }
    }
}

async fn send_once(request: RequestBuilder, method: &Method, resource: &str) -> Result<Fetched<Vec<u8>>, ApiError> {
    let unreachable = |error| ApiError::Unreachable(http::root_cause(error));
    let (asked_at, started) = (Utc::now(), Instant::now());
    let response = request.send().await.map_err(unreachable)?;
    let (status, at) = (response.status(), headers::by_dodos_clock(asked_at, started.elapsed(), response.headers()));
    if status == StatusCode::TOO_MANY_REQUESTS {
        return Err(ApiError::Busy { wait: headers::retry_after(response.headers(), Utc::now()) });
    }
    let body = response.bytes().await.map_err(unreachable)?;
    if !status.is_success() {
        return Err(ApiError::of_reply(method, resource, status, &body));
    }
    Ok(Fetched { value: body.into(), at })
}
