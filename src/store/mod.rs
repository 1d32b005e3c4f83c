//! The database, reached only through PostgREST with the service-role key.
//!
//! This file sends requests; its siblings hold the queries. Every call is safe to repeat.

pub mod accounts;
mod error;
pub mod events;
mod filter;
pub mod health;
mod mirror;
mod upsert;

use std::{sync::Arc, time::Duration};

use backon::{ExponentialBuilder, Retryable};
pub use error::{Fault, NO_SETTINGS, StoreError};
use postgrest::{Builder, Postgrest};
use secrecy::ExposeSecret;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::time::Instant;

use crate::{metrics::METRICS, settings::Settings};

/// Short enough that a hung call still leaves time for a second try within a delivery.
const SERVING_TIMEOUT: Duration = Duration::from_secs(4);
const RETRIES: ExponentialBuilder =
    ExponentialBuilder::new().with_min_delay(Duration::from_millis(40)).with_max_times(3).with_jitter();

pub type Result<T> = std::result::Result<T, StoreError>;

#[derive(Clone)]
pub struct Store {
    rest: Arc<Postgrest>,
    http: reqwest::Client,
    timeout: Duration,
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
        Self { rest: Arc::new(rest), http, timeout: SERVING_TIMEOUT }
    }

    /// For a command, where nobody is about to give up and queries can be long.
    pub fn patient(self) -> Self {
        Self { timeout: Duration::from_secs(15), ..self }
    }

    async fn fetch<T: DeserializeOwned>(&self, query: Builder) -> Result<T> {
        parse(&self.send(self.request(query)?).await?)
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

    async fn send(&self, request: reqwest::Request) -> Result<Vec<u8>> {
        let give_up_at = Instant::now() + self.timeout * 3 / 2;
        let attempt = || async {
            let copy = request.try_clone().expect("the body is in memory");
            self.send_once(copy).await.inspect_err(|error| METRICS.postgrest_error(error.fault.label()))
        };
        attempt.retry(RETRIES).when(|error| error.fault == Fault::Transient && Instant::now() < give_up_at).await
    }

    async fn send_once(&self, request: reqwest::Request) -> Result<Vec<u8>> {
        let response = self.http.execute(request).await.map_err(StoreError::from_transport)?;
        let status = response.status();
        let body = response.bytes().await.map_err(StoreError::from_transport)?;
        if status.is_success() { Ok(body.into()) } else { Err(StoreError::from_reply(status, &body)) }
    }
}

fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T> {
    serde_json::from_slice(body).map_err(|error| StoreError::setup("unexpected reply", error))
}
