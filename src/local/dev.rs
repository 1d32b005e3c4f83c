//! `dev`: the service on a database of its own.

use std::{
    net::{Ipv4Addr, SocketAddr},
    path::Path,
    time::Duration,
};

use anyhow::{Context, bail};
use chrono::{TimeDelta, Utc};
use rand::distr::{Alphanumeric, SampleString};
use serde_json::json;

use super::{
    demo::{self, Demo},
    dodo,
    migrate::migrate,
    sample::DEMO_USER,
    send::Sender,
    stack::{
        binaries::{Binaries, on_path},
        postgres::{Cluster, Postgres, SUPABASE_ROLES},
        postgrest::{Postgrest, sign_token},
    },
    state::State,
};
use crate::{
    api::server,
    http,
    settings::{Settings, Source},
    store::Store,
};

const ISSUER: &str = "dodo-supabase-dev";

/// All that `dev` takes from `.env`, which may name a real project.
const HARMLESS: &[&str] = &[
    "PORT",
    "METRICS_PORT",
    "LOG_FORMAT",
    "RUST_LOG",
    "USER_ID_METADATA_KEY",
    "POSTGRES_BIN",
    "POSTGREST_BIN",
    "DEV_DATA_DIR",
    "DEV_CACHE_DIR",
];
/// These reach beyond the machine, so they count only when set in the environment.
const DELIBERATE: &[&str] = &[
    "HOST",
    "APP_URL",
    "APP_WEBHOOK_URL",
    "APP_WEBHOOK_SECRET",
    "CORS_ORIGINS",
    "DODO_PAYMENTS_API_KEY",
    "DODO_PAYMENTS_ENVIRONMENT",
    "DODO_PAYMENTS_BASE_URL",
    "DODO_CALLS_A_MINUTE",
];

/// `source` is the environment and `.env` together.
pub async fn run(source: Source, reset: bool, start_logs: impl FnOnce(&Settings)) -> anyhow::Result<()> {
    let loopback = Source::from_iter([("HOST", Ipv4Addr::LOCALHOST.to_string())]);
    let chosen = source.only(HARMLESS).or(Source::environment().only(DELIBERATE)).or(loopback);
    let state = State::locate(&chosen)?;
    let _lock = state.lock()?;
    let secrets = Secrets::recall(&state.settings()?);

    // With a placeholder for PostgREST, so that a bad setting or a taken port shows before any download.
    let mut own = secrets.settings("http://127.0.0.1")?;
    let listener =
        server::listen(Settings::parse(&Source::from_iter(own.clone()).or(chosen.clone()))?.address, "PORT")?;
    let url = local_url(listener.local_addr()?);
    state.save_settings(&own)?;

    let binaries = Binaries::find(|name| chosen.get(name).map(str::to_owned))?;
    if reset {
        state.reset()?;
    }
    let password = secrets.database_password.clone();
    let cluster = Cluster { program: binaries.postgres, dir: state.path("dev-postgres"), password, settings: &[] };
    let mut postgres =
        cluster.start(SUPABASE_ROLES, None).await.context("`dev --reset` starts from an empty database")?;
    migrate(&postgres.address).await?;
    let (database, log) = (postgres.address.url("authenticator", "postgres"), state.path("dev-postgrest.log"));
    let mut postgrest = Postgrest::start(&binaries.postgrest, &database, "public", &secrets.jwt, &log).await?;

    let database_url = postgres.address.url("postgres", "postgres");
    own = secrets.settings(&postgrest.url)?;
    own.extend([("DEV_URL", url.clone()), ("DEV_DATABASE_URL", database_url.clone())]);
    own.extend(chosen.get("USER_ID_METADATA_KEY").map(|key| ("USER_ID_METADATA_KEY", key.to_owned())));
    let (mut simulator, mut dodo_url) = (None, "the account of DODO_PAYMENTS_API_KEY".to_owned());
    if chosen.get("DODO_PAYMENTS_API_KEY").is_none() {
        let (started, address) = dodo::start(&state, &secrets.simulator_key, &postgres.address).await?;
        started.register(format!("{url}/webhook"), &secrets.webhook)?;
        dodo_url = format!("{address} (simulated)");
        own.extend([("DODO_PAYMENTS_API_KEY", started.api_key.clone()), ("DODO_PAYMENTS_BASE_URL", address)]);
        simulator = Some(started);
    }
    own.push(("APP_URL", chosen.get("APP_URL").map_or_else(|| format!("{url}/demo"), str::to_owned)));
    state.save_settings(&own)?;
    let settings = Settings::parse(&Source::from_iter(own).or(chosen.clone()))?;

    let token = secrets.demo_token()?;
    let store = Store::new(http::client(&settings.postgrest_url)?, &settings);
    let demo = demo::routes(Demo { token: token.clone(), sender: Sender::to_dev(&state)?, store, simulator });
    let (stop, me) = (server::stop_signal()?, own_command(&chosen));
    start_logs(&settings);
    println!(
        "dodo-supabase is running on {url}. Ctrl-C stops it.

  Account page     {url}/demo
  API docs         {url}/docs
  Dodo             {dodo_url}
  Postgres         {database_url}
  Settings         {env_file} (for --env-file)
  Webhook secret   {secret}

Buy a subscription on the account page. Or send its event, then ask what the demo user has:

  {me} send subscription.active
  curl {url}/me/subscription -H 'Authorization: Bearer {token}'
",
        env_file = state.path("dev.env").display(),
        secret = secrets.webhook,
    );

    tokio::select! {
        served = server::run(listener, &settings, Some(demo), stop) => served,
        died = watch(&mut postgres, &mut postgrest) => died,
    }
}

/// Random, since any web page can send requests to loopback, and kept, so that pasted lines go on working.
struct Secrets {
    webhook: String,
    jwt: String,
    database_password: String,
    simulator_key: String,
}

impl Secrets {
    fn recall(saved: &Source) -> Self {
        let saved_or_new = |name, prefix: &str| {
            // 32 letters and digits are also valid base64.
            saved
                .get(name)
                .map_or_else(|| prefix.to_owned() + &Alphanumeric.sample_string(&mut rand::rng(), 32), str::to_owned)
        };
        Self {
            webhook: saved_or_new("DODO_PAYMENTS_WEBHOOK_KEY", "whsec_"),
            jwt: saved_or_new("SUPABASE_JWT_SECRET", ""),
            database_password: saved_or_new("DEV_DATABASE_PASSWORD", ""),
            simulator_key: saved_or_new("DEV_SIMULATOR_KEY", "simulated_"),
        }
    }

    fn settings(&self, postgrest_url: &str) -> anyhow::Result<Vec<(&'static str, String)>> {
        Ok(vec![
            ("POSTGREST_URL", postgrest_url.into()),
            ("SUPABASE_SECRET_KEY", sign_token(&self.jwt, &json!({"role": "service_role"}))?),
            ("SUPABASE_JWT_SECRET", self.jwt.clone()),
            ("SUPABASE_JWT_ISSUER", ISSUER.into()),
            ("DODO_PAYMENTS_WEBHOOK_KEY", self.webhook.clone()),
            ("DEV_DATABASE_PASSWORD", self.database_password.clone()),
            ("DEV_SIMULATOR_KEY", self.simulator_key.clone()),
        ])
    }

    fn demo_token(&self) -> anyhow::Result<String> {
        let claims = json!({
            "iss": ISSUER, "aud": "authenticated", "role": "authenticated", "sub": DEMO_USER,
            "email": "demo@example.com", "exp": (Utc::now() + TimeDelta::days(30)).timestamp(),
        });
        sign_token(&self.jwt, &claims)
    }
}

async fn watch(postgres: &mut Postgres, postgrest: &mut Postgrest) -> anyhow::Result<()> {
    loop {
        for (name, process) in [("Postgres", &mut postgres.process), ("PostgREST", &mut postgrest.process)] {
            if process.has_exited() {
                bail!("{name} stopped:\n{}", process.last_words());
            }
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

fn local_url(mut address: SocketAddr) -> String {
    if address.ip().is_unspecified() {
        address.set_ip(Ipv4Addr::LOCALHOST.into());
    }
    format!("http://{address}")
}

/// What to type for this very program: after `cargo run` it is not on PATH.
fn own_command(chosen: &Source) -> String {
    let exe = std::env::current_exe().and_then(|exe| exe.canonicalize()).unwrap_or_default();
    let is_installed =
        on_path("dodo-supabase").next().and_then(|found| found.canonicalize().ok()).as_ref() == Some(&exe);
    let program = if is_installed { "dodo-supabase".into() } else { shell_word(&exe) };
    match chosen.get("DEV_DATA_DIR").and_then(|dir| std::path::absolute(dir).ok()) {
        Some(dir) => format!("DEV_DATA_DIR={} {program}", shell_word(&dir)),
        None => program,
    }
}

fn shell_word(path: &Path) -> String {
    let text = path.to_string_lossy();
    shlex::try_quote(&text).map_or_else(|_| text.to_string(), Into::into)
}
