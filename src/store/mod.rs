//! The database, reached only through PostgREST with the service-role key.
//!
//! This file sends requests; its siblings hold the queries. Every call is safe to repeat.

pub mod accounts;
mod activity;
pub mod billing_state;
mod budget;
pub mod catalog;
pub mod change_log;
pub mod changes;
pub mod console;
pub mod due_work;
pub mod erasures;
mod error;
pub mod events;
mod filter;
pub mod grants;
pub mod health;
pub mod isolate;
pub mod ledger;
pub mod links;
mod mirror;
pub mod teams;
mod upsert;

use std::{ops::Range, sync::Arc, time::Duration};

use backon::{ExponentialBuilder, Retryable};
pub use error::{Fault, NO_SETTINGS, StoreError};
use postgrest::{Builder, Postgrest};
use reqwest::{StatusCode, header::HeaderValue};
use secrecy::ExposeSecret;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::Value;
use tokio::time::Instant;

use crate::{dodo::json, limits::time_limit::TimeLimit, settings::Settings, telemetry::metrics::METRICS};

/// Short enough that a hung call still leaves time for a second try within a delivery.
const SERVING_TIMEOUT: Duration = Duration::from_secs(4);
const RETRIES: usize = 3;
const BACKOFF: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(40))
    .with_max_delay(Duration::from_millis(500))
    .without_max_times()
    .with_jitter();

pub type Result<T> = std::result::Result<T, StoreError>;

#[derive(Clone)]
pub struct Store {
    rest: Arc<Postgrest>,
    http: reqwest::Client,
    timeout: Duration,
    time_limit: Option<TimeLimit>,
    pub activity: Arc<activity::Activity>,
}

impl Store {
    pub fn new(http: reqwest::Client, settings: &Settings) -> Self {
        let key = settings.service_key.expose_secret();
        let mut rest = Postgrest::new(settings.postgrest_url.as_str().trim_end_matches('/'))
            .schema(settings.schema.to_string())
            .insert_header("apikey", key);
        // For an `sb_secret_` key, which is no JWT, the gateway supplies the bearer.
        if !key.starts_with("sb_") {
            rest = rest.insert_header("authorization", format!("Bearer {key}"));
        }
        Self { rest: Arc::new(rest), http, timeout: SERVING_TIMEOUT, time_limit: None, activity: Arc::default() }
    }

    /// For a command, where nobody is about to give up and queries can be long.
    pub fn patient(self) -> Self {
        Self { timeout: Duration::from_secs(15), ..self }
    }

    /// For one piece of work, whose calls together may take this long.
    pub fn within(&self, limit: Duration) -> Self {
        Self { time_limit: Some(TimeLimit::of(limit)), ..self.clone() }
    }

    async fn fetch<T: DeserializeOwned>(&self, query: Builder) -> Result<T> {
        parse(&self.send(self.request(query)?).await?.body)
    }

    /// Those of an ordered query's rows that are in `wanted`. A project's row cap cuts a reply short
    /// without a word, so only the count tells the end.
    async fn rows<T: DeserializeOwned>(&self, query: Builder, wanted: Range<usize>) -> Result<Vec<T>> {
        let mut rows = Vec::new();
        loop {
            let offset = wanted.start + rows.len();
            let mut request = self.request(query.clone())?;
            let page = [("offset", offset), ("limit", wanted.end - offset)];
            request.url_mut().query_pairs_mut().extend_pairs(page.map(|(name, value)| (name, value.to_string())));
            request.headers_mut().insert("prefer", HeaderValue::from_static("count=exact"));
            let Reply { body, total } = self.send(request).await?;
            rows.extend(parse::<Vec<T>>(&body)?);
            let reached = wanted.start + rows.len();
            if reached == offset || reached >= wanted.end.min(total.unwrap_or(usize::MAX)) {
                return Ok(rows);
            }
        }
    }

    async fn all_rows<T: DeserializeOwned>(&self, query: Builder) -> Result<Vec<T>> {
        self.rows(query, 0..i32::MAX as usize).await
    }

    async fn any(&self, query: postgrest::Builder) -> Result<bool> {
        self.fetch::<Vec<IgnoredAny>>(query.limit(1)).await.map(|rows| !rows.is_empty())
    }

    /// Calls a SQL function. Its arguments travel in the body, so none is too long or needs quoting.
    async fn call<T: DeserializeOwned>(&self, function: &str, arguments: Value) -> Result<T> {
        self.fetch(self.rest.rpc(function, arguments.to_string())).await
    }

    /// Calls one that returns nothing.
    async fn run(&self, function: &str, arguments: Value) -> Result<()> {
        self.send(self.request(self.rest.rpc(function, arguments.to_string()))?).await.map(drop)
    }

    /// `postgrest` builds for an old reqwest with open advisories and no timeouts, so what it built
    /// is sent with ours.
    fn request(&self, query: Builder) -> Result<reqwest::Request> {
        let built = query.build().build().map_err(|error| StoreError::setup("request", error.without_url()))?;
        let method = built.method().as_str().parse().map_err(|error| StoreError::setup("request", error))?;
        let mut request = self.http.request(method, built.url().clone()).timeout(self.timeout);
        for (name, value) in built.headers() {
            request = request.header(name.as_str(), value.as_bytes());
        }
        if let Some(body) = built.body().and_then(|body| body.as_bytes()).filter(|body| !body.is_empty()) {
            request = request.body(body.to_vec());
        }
        request.build().map_err(|error| StoreError::setup("request", error.without_url()))
    }

    async fn send(&self, request: reqwest::Request) -> Result<Reply> {
        let give_up_at = Instant::now() + self.timeout * 3 / 2;
        let attempt = || async {
            let copy = request.try_clone().expect("the body is in memory");
            self.send_once(copy).await.inspect_err(|error| METRICS.postgrest_error(error.fault.label()))
        };
        let mut tries = 0;
        let attempts = attempt.retry(BACKOFF).when(|error| {
            // Being turned away from the billing lock is no sign of an outage.
            tries += usize::from(!error.is_lock_timeout());
            error.fault == Fault::Transient && tries <= RETRIES && Instant::now() < give_up_at
        });
        match &self.time_limit {
            Some(time_limit) => time_limit.wait(attempts).await.unwrap_or_else(|| Err(StoreError::out_of_time())),
            None => attempts.await,
        }
    }

    async fn send_once(&self, request: reqwest::Request) -> Result<Reply> {
        let response = self.http.execute(request).await.map_err(StoreError::from_transport)?;
        let status = response.status();
        let range = response.headers().get("content-range").and_then(|range| range.to_str().ok());
        let total = range.and_then(|range| range.split_once('/')?.1.parse().ok());
        let body = response.bytes().await.map_err(StoreError::from_transport)?;
        match status {
            StatusCode::RANGE_NOT_SATISFIABLE => Ok(Reply { body: b"[]".into(), total: Some(0) }),
            _ if status.is_success() => Ok(Reply { body: body.into(), total }),
            _ => Err(StoreError::from_reply(status, &body)),
        }
    }
}

struct Reply {
    body: Vec<u8>,
    /// How many rows match in all, if that was asked for.
    total: Option<usize>,
}

pub fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T> {
    let text = str::from_utf8(body).map_err(StoreError::unexpected)?;
    serde_json::from_str(&json::disguise(text)).map_err(StoreError::unexpected)
}
