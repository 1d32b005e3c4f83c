//! Prometheus metrics. Labels are `&'static str`, so no outside text can become one.

use std::{sync::LazyLock, time::Duration};

use prometheus_client::{
    encoding::text::encode,
    metrics::{
        counter::Counter,
        family::Family,
        gauge::Gauge,
        histogram::{Histogram, exponential_buckets},
    },
    registry::Registry,
};

pub static METRICS: LazyLock<Metrics> = LazyLock::new(Metrics::new);

type Label = [(&'static str, &'static str); 1];

pub struct Metrics {
    registry: Registry,
    deliveries: Family<Label, Counter>,
    delivery_seconds: Histogram,
    last_delivery: Gauge,
    read_seconds: Histogram,
    batch_size: Family<Label, Histogram, fn() -> Histogram>,
    postgrest_errors: Family<Label, Counter>,
    token_refusals: Family<Label, Counter>,
    notices: Family<Label, Counter>,
    unsent_notices: Family<Label, Gauge>,
}

impl Metrics {
    fn new() -> Self {
        let seconds = || Histogram::new(exponential_buckets(0.001, 2.0, 14));
        let mut metrics = Self {
            registry: Registry::with_prefix("dodo"),
            deliveries: Family::default(),
            delivery_seconds: seconds(),
            last_delivery: Gauge::default(),
            read_seconds: seconds(),
            batch_size: Family::new_with_constructor(|| Histogram::new(exponential_buckets(1.0, 2.0, 10))),
            postgrest_errors: Family::default(),
            token_refusals: Family::default(),
            notices: Family::default(),
            unsent_notices: Family::default(),
        };
        let registry = &mut metrics.registry;
        registry.register("deliveries", "Webhook deliveries by outcome", metrics.deliveries.clone());
        registry.register("delivery_duration_seconds", "Time to answer a delivery", metrics.delivery_seconds.clone());
        registry.register(
            "last_delivery_timestamp_seconds",
            "When a delivery was last answered 200",
            metrics.last_delivery.clone(),
        );
        registry.register("read_duration_seconds", "Time to look up a user's access", metrics.read_seconds.clone());
        registry.register("batch_size", "Requests that shared a batch", metrics.batch_size.clone());
        registry.register("postgrest_errors", "Failed PostgREST calls by kind", metrics.postgrest_errors.clone());
        registry.register("token_refusals", "Refused access tokens by cause", metrics.token_refusals.clone());
        registry.register("notices", "Attempts at notices for the app by outcome", metrics.notices.clone());
        registry.register("unsent_notices", "Notices that wait or were given up", metrics.unsent_notices.clone());
        metrics
    }

    pub fn delivery(&self, outcome: &'static str, accepted: bool, took: Duration) {
        self.deliveries.get_or_create(&[("outcome", outcome)]).inc();
        self.delivery_seconds.observe(took.as_secs_f64());
        if accepted {
            self.last_delivery.set(chrono::Utc::now().timestamp());
        }
    }

    pub fn read(&self, took: Duration) {
        self.read_seconds.observe(took.as_secs_f64());
    }

    pub fn batch_size(&self, queue: &'static str) -> Histogram {
        self.batch_size.get_or_create(&[("queue", queue)]).clone()
    }

    pub fn postgrest_error(&self, kind: &'static str) {
        self.postgrest_errors.get_or_create(&[("kind", kind)]).inc();
    }

    pub fn token_refusal(&self, cause: &'static str) {
        self.token_refusals.get_or_create(&[("cause", cause)]).inc();
    }

    pub fn notice(&self, outcome: &'static str) {
        self.notices.get_or_create(&[("outcome", outcome)]).inc();
    }

    pub fn unsent_notices(&self, waiting: i64, given_up: i64) {
        self.unsent_notices.get_or_create(&[("state", "waiting")]).set(waiting);
        self.unsent_notices.get_or_create(&[("state", "given_up")]).set(given_up);
    }

    pub fn render(&self) -> String {
        let mut text = String::new();
        encode(&mut text, &self.registry).expect("writing to a String cannot fail");
        text
    }
}
