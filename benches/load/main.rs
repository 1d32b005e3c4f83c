//! Measures deliveries, reads and an app's own calls. `docs/performance.md` has the method and the figures.

mod app;
mod console;
mod load;
mod stored;
#[path = "../../tests/support/mod.rs"]
mod support;

use std::fs;

use anyhow::{Context, ensure};
use chrono::Utc;
use clap::Parser;
use comfy_table::{Table, presets};
use load::{Measured, measure, measure_to_the_end};
use reqwest::{Client, Request};
use serde_json::json;
use stored::Stored;
use support::{
    database::scratch,
    events::{Event, signed_headers},
    service::{Service, dev_settings, saved_by_dev},
    stack::postgrest::sign_token,
};
use tempfile::TempDir;
use url::{Host, Url};

const CONNECTIONS: usize = 64;
const DELIVERIES: usize = 4000;
const READS: usize = 20_000;
const LONE_REQUESTS: usize = 200;

#[derive(Parser)]
struct Args {
    /// Stored subscriptions at which to measure
    #[arg(long, value_delimiter = ',', default_value = "10000,100000,1000000", conflicts_with = "url",
        value_parser = clap::value_parser!(i32).range(1..))]
    sizes: Vec<i32>,
    /// Measure only has_tier, billing_spend and billing_teams_with_tier
    #[arg(long, conflicts_with_all = ["url", "sizes"])]
    app_only: bool,
    /// Measure only the console and `doctor`
    #[arg(long, conflicts_with_all = ["url", "app_only"])]
    console_only: bool,
    /// Load this webhook URL on loopback, and not the dev stack
    #[arg(long, requires = "secret", value_parser = loopback_url)]
    url: Option<Url>,
    /// That receiver's whsec_ secret
    #[arg(long, requires = "url")]
    secret: Option<String>,
    /// Passed by `cargo bench`, and not by `cargo test --all-targets`
    #[arg(long, hide = true)]
    bench: bool,
}

fn loopback_url(text: &str) -> anyhow::Result<Url> {
    let url = Url::parse(text)?;
    let is_loopback = match url.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        host => host == Some(Host::Domain("localhost")),
    };
    ensure!(is_loopback, "it would get thousands of made-up purchases, so it must be on loopback");
    Ok(url)
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    if !std::env::args().any(|arg| arg == "--bench") {
        return Ok(());
    }
    let args = Args::parse();
    if let Some((url, secret)) = args.url.zip(args.secret) {
        println!("{}", any_receiver(Receiver::new(url.into(), secret)?).await?);
        return Ok(());
    }
    for size in args.sizes.iter().filter(|size| !args.app_only && (args.console_only || **size >= 100_000)) {
        let (dir, _dev, stored) = filled_dev(*size).await?;
        stored.add_logins().await?;
        println!("With {size} users:\n{}\n", console::measure(|name| saved_by_dev(dir.path(), name)).await?);
    }
    if args.console_only {
        return Ok(());
    }
    let (dir, dev, stored) = filled_dev(10_000).await?;
    println!("{}\n", app::measure(&stored, |name| saved_by_dev(dir.path(), name)).await?);
    drop(dev);
    let (dir, dev, stored) = filled_dev(100_000).await?;
    println!("{}\n", app::measure_teams(&stored, |name| saved_by_dev(dir.path(), name)).await?);
    drop(dev);
    if !args.app_only {
        println!("{}", dev_stack(args.sizes).await?);
    }
    Ok(())
}

struct Receiver {
    http: Client,
    url: String,
    secret: String,
}

impl Receiver {
    fn new(url: String, secret: String) -> anyhow::Result<Self> {
        use base64::{Engine, engine::general_purpose::STANDARD};
        STANDARD.decode(secret.trim_start_matches("whsec_")).context("the secret is not whsec_ followed by base64")?;
        Ok(Self { http: support::http(), url, secret })
    }

    fn delivery(&self, event: Event) -> reqwest::Result<Request> {
        let (id, body) = (format!("msg_{}", random_id()), event.body.to_string());
        let headers = signed_headers(&self.secret, &id, Utc::now().timestamp(), body.as_bytes());
        let request = self.http.post(&self.url).header("content-type", "application/json");
        headers.into_iter().fold(request, |request, (name, value)| request.header(name, value)).body(body).build()
    }

    /// A new user's first subscription: a row in the log, `users`, `customers` and `subscriptions`.
    fn first_purchase(&self) -> reqwest::Result<Request> {
        let who = random_id();
        self.delivery(Event::subscription("active", &who).by(&who))
    }
}

/// Random as Dodo's are, so that writes land all over each index.
fn random_id() -> String {
    format!("{:032x}", rand::random::<u128>())
}

async fn any_receiver(receiver: Receiver) -> anyhow::Result<Table> {
    let busy = measure(&receiver.http, DELIVERIES, CONNECTIONS, || receiver.first_purchase()).await?;
    let lone = measure(&receiver.http, LONE_REQUESTS, 1, || receiver.first_purchase()).await?;
    let mut table = table(["First purchases/s (p99 ms)", "Lone delivery, ms"]);
    table.add_row([rate(&busy), time(&lone)]);
    Ok(table)
}

async fn filled_dev(size: i32) -> anyhow::Result<(TempDir, Service, Stored)> {
    eprintln!("Storing {size} subscriptions");
    let dir = scratch();
    let dev = Service::start(&["dev"], &dev_settings(dir.path())).await;
    let stored = Stored::fill(&saved_by_dev(dir.path(), "DEV_DATABASE_URL"), size).await?;
    Ok((dir, dev, stored))
}

async fn dev_stack(mut sizes: Vec<i32>) -> anyhow::Result<Table> {
    let mut table = table([
        "Stored subscriptions",
        "First purchases/s (p99 ms)",
        "The same until every account is written",
        "Renewals/s (p99 ms)",
        "Reads/s (p99 ms)",
        "Lone delivery, ms",
        "Lone read, ms",
        "Idle sweep, ms",
        "Peak memory, MB",
        "Bytes a first purchase (in the log)",
    ]);
    sizes.sort();
    for size in sizes {
        let (dir, dev, stored) = filled_dev(size).await?;
        let setting = |name| saved_by_dev(dir.path(), name);

        let receiver = Receiver::new(format!("{}/webhook", dev.url), setting("DODO_PAYMENTS_WEBHOOK_KEY"))?;
        let renewal = || {
            let mut event = Event::subscription("renewed", &stored.anyone());
            event.body["timestamp"] = json!(Utc::now());
            receiver.delivery(event)
        };
        let (issuer, secret) = (setting("SUPABASE_JWT_ISSUER"), setting("SUPABASE_JWT_SECRET"));
        let read = || {
            let expiry = Utc::now().timestamp() + 3600;
            let claims = json!({"iss": issuer, "aud": "authenticated", "role": "authenticated", "sub": stored.anyone(), "exp": expiry});
            dev.get("/me/subscription")
                .bearer_auth(sign_token(&secret, &claims).expect("a secret that is not empty"))
                .build()
        };

        eprintln!("Measuring");
        let http = &receiver.http;
        let reads = measure(http, READS, CONNECTIONS, read).await?;
        let lone_read = measure(http, LONE_REQUESTS, 1, read).await?;
        let before = stored.bytes().await?;
        let reviewed = async || stored.until_reviewed().await;
        let (purchases, with_accounts) =
            measure_to_the_end(http, DELIVERIES, CONNECTIONS, || receiver.first_purchase(), reviewed).await?;
        let after = stored.bytes().await?;
        let [logged, in_all] = [0, 1].map(|part| (after[part] - before[part]) / purchases.sent as i64);
        let (renewals, _) = measure_to_the_end(http, DELIVERIES, CONNECTIONS, renewal, reviewed).await?;
        let (due_work, key) =
            (format!("{}/rpc/billing_due_work", setting("POSTGREST_URL")), setting("SUPABASE_SECRET_KEY"));
        let sweep = || http.post(&due_work).bearer_auth(&key).json(&json!({"max_attempts": 20})).build();
        let idle_sweep = measure(http, LONE_REQUESTS, 1, sweep).await?;
        let lone_delivery = measure(http, LONE_REQUESTS, 1, || receiver.first_purchase()).await?;
        stored.confirm(purchases.sent + lone_delivery.sent, renewals.sent).await?;

        let figures = [
            rate(&purchases),
            format!("{with_accounts:.0}"),
            rate(&renewals),
            rate(&reads),
            time(&lone_delivery),
            time(&lone_read),
            time(&idle_sweep),
        ];
        table.add_row(
            [size.to_string()].into_iter().chain(figures).chain([peak_megabytes(&dev), format!("{in_all} ({logged})")]),
        );
    }
    Ok(table)
}

fn table<const N: usize>(header: [&str; N]) -> Table {
    let mut table = Table::new();
    table.load_style(presets::ASCII_MARKDOWN).set_header(header);
    table
}

fn rate(measured: &Measured) -> String {
    format!("{:.0} ({:.0})", measured.per_second, measured.p99_ms)
}

fn time(measured: &Measured) -> String {
    format!("{:.1}", measured.median_ms)
}

/// Of the service alone. Only Linux tells.
fn peak_megabytes(service: &Service) -> String {
    let status = fs::read_to_string(format!("/proc/{}/status", service.process.child.id())).unwrap_or_default();
    let kilobytes = status.split_once("VmHWM:").and_then(|(_, rest)| rest.split_whitespace().next()?.parse().ok());
    kilobytes.map_or("unknown".into(), |kilobytes: f64| format!("{:.0}", kilobytes / 1024.0))
}
