//! `dev`: the service and a simulated Dodo, on a database of its own or on the app's local Supabase.

use std::{
    net::{Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::ensure;
use poem::Route;
use url::Url;

use super::{
    attach,
    demo::{self, Demo},
    dodo,
    guard::Guard,
    own_stack::{self, OwnStack},
    products,
    sample::DEMO_USER,
    sample_year,
    secrets::Secrets,
    send::Sender,
    stack::binaries::{Binaries, on_path},
    state::State,
};
use crate::{
    api::server,
    console::{self, Console},
    http,
    operator::Project,
    settings::{Settings, Source},
    store::Store,
};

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
/// These may be a real project's in `.env`, so they count only when set in the environment.
const DELIBERATE: &[&str] = &[
    "HOST",
    "SUPABASE_SCHEMA",
    "APP_URL",
    "APP_WEBHOOK_URL",
    "APP_WEBHOOK_SECRET",
    "CORS_ORIGINS",
    "DODO_PAYMENTS_API_KEY",
    "DODO_PAYMENTS_ENVIRONMENT",
    "DODO_PAYMENTS_BASE_URL",
    "DODO_CALLS_A_MINUTE",
    "IDLE_SWEEP_SECONDS",
];

#[derive(clap::Args)]
pub struct Args {
    /// Start no database, and use the local Supabase that SUPABASE_URL names
    #[arg(long)]
    attach: bool,
    /// A JSON list of your products' names, prices, cycles and trials, for the simulator
    #[arg(long, value_name = "FILE")]
    products: Option<PathBuf>,
    /// Add about 200 made-up users and a year of their purchases, so that the console has something to show
    #[arg(long, conflicts_with = "attach")]
    sample: bool,
    /// Delete the local data first. With --attach, only the simulator's
    #[arg(long)]
    reset: bool,
}

/// `source` is the environment and `.env` together.
pub async fn run(source: Source, args: Args, start_logs: impl FnOnce(&Settings)) -> anyhow::Result<()> {
    let defaults = Source::from_iter([("HOST", "127.0.0.1"), ("IDLE_SWEEP_SECONDS", "2")]);
    let chosen = source.clone().only(HARMLESS).or(Source::environment().only(DELIBERATE)).or(defaults);
    let is_simulated = chosen.get("DODO_PAYMENTS_API_KEY").is_none();
    ensure!(is_simulated || args.products.is_none(), "--products is for the simulator; unset DODO_PAYMENTS_API_KEY");
    ensure!(is_simulated || !args.sample, "--sample is for the simulator; unset DODO_PAYMENTS_API_KEY");
    let products = args.products.as_deref().map(products::read).transpose()?.unwrap_or_default();
    let state = State::locate(&chosen)?;
    let _lock = state.lock()?;
    let saved = state.settings()?;
    let secrets = Secrets::recall(&saved);
    let parse = |own: &[(&str, String)]| Settings::parse(&Source::from_iter(own.to_vec()).or(chosen.clone()));

    // With a placeholder for our PostgREST, so that a bad setting or a taken port shows before any download.
    let mut own =
        if args.attach { attach::settings(&source)? } else { own_stack::settings("http://127.0.0.1", &secrets)? };
    let Settings { address, schema, .. } = parse(&own)?;
    let listener = server::listen(address, "PORT")?;
    let url = local_url(listener.local_addr()?);
    let is_as_before = address.port() == 0 || saved.get("DEV_URL").is_none_or(|before| before == url);
    let last_port = saved.get("DEV_SIMULATOR_PORT").filter(|_| is_as_before).and_then(|port| port.parse().ok());
    let dodo_listener =
        console::listen(last_port.into_iter().chain(address.port().checked_add(1).filter(|port| *port > 1))).await?;
    let mut kept = secrets.to_save();
    kept.push(("DEV_SIMULATOR_PORT", dodo_listener.local_addr()?.port().to_string()));
    state.save_settings(&kept)?;

    let binaries = (!args.attach).then(|| Binaries::find(|name| chosen.get(name).map(str::to_owned))).transpose()?;
    if args.reset {
        state.reset(args.attach)?;
    }
    let mut stack = None;
    if let Some(binaries) = binaries {
        let started = stack.insert(OwnStack::start(binaries, &state, &secrets, &schema).await?);
        own = own_stack::settings(started.postgrest_url(), &secrets)?;
        own.extend([("DEV_DATABASE_URL", started.database_url()), ("SUPABASE_SCHEMA", schema.to_string())]);
    }
    own.extend(kept.into_iter().chain([("DEV_URL", url.clone())]));
    own.extend(chosen.get("USER_ID_METADATA_KEY").map(|keys| ("USER_ID_METADATA_KEY", keys.to_owned())));
    own.push(("DEV_DATA_DIR", state.path("").display().to_string()));
    let local_app =
        source.get("APP_URL").filter(|app| args.attach && Url::parse(app).is_ok_and(|app| http::is_loopback(&app)));
    let default_app = if args.attach { "http://localhost:3000".into() } else { format!("{url}/demo") };
    own.push(("APP_URL", chosen.get("APP_URL").or(local_app).map_or(default_app, str::to_owned)));
    let dodo_url = format!("http://{}", dodo_listener.local_addr()?);
    if is_simulated {
        own.extend([
            ("DODO_PAYMENTS_API_KEY", secrets.simulator_key.clone()),
            ("DODO_PAYMENTS_BASE_URL", dodo_url.clone()),
        ]);
    }
    let settings = Settings { returns_to_loopback: true, ..parse(&own)? };
    let store = Store::new(http::client(&settings.postgrest_url)?, &settings);
    if args.attach {
        attach::check(&store, &settings).await?;
    }
    let console_listener = console::listen(address.port().checked_add(2).filter(|port| *port > 2)).await?;
    let console = Console::new(Project::new(parse(&own)?)?, &console_listener)?;
    let console_link = console.link();
    own.push(("DEV_CONSOLE_URL", console_link.clone()));
    state.save_settings(&own)?;
    tokio::spawn(console.serve(console_listener, std::future::pending()));

    let (guard, mut controls) = (Guard::new(&settings), None);
    if is_simulated {
        let file = state.simulator_file(args.attach);
        let started = controls
            .insert(dodo::start(dodo_listener, file, &secrets.simulator_key, &store, products, guard.clone()).await?);
        started.simulator.register(format!("{url}/webhook"), &secrets.webhook)?;
    }
    let dodo =
        if is_simulated { format!("{dodo_url} (simulated)") } else { "the account of DODO_PAYMENTS_API_KEY".into() };
    let (stop, me) = (server::stop_signal()?, own_command(&chosen));
    let (database, next_steps) = match &stack {
        Some(stack) => {
            (format!("Postgres         {}", stack.database_url()), first_steps(&url, &me, &secrets, &source)?)
        }
        None => (format!("Supabase         {}", settings.postgrest_url), attached_steps(&url, &me)),
    };
    let to_fill = controls.clone().filter(|_| args.sample);
    let demo = if args.attach {
        Route::new()
    } else {
        demo::routes(Demo { secrets: secrets.clone(), sender: Sender::to_dev(&state)?, store, controls })
    };
    start_logs(&settings);
    if !guard.checks_host {
        tracing::warn!("HOST is not loopback, so anyone who can reach this machine can sign in as any user");
    }
    let greeting = format!(
        "dodo-supabase is running on {url}. Ctrl-C stops it.

  Console          {console_link}
  API docs         {url}/docs
  Dodo             {dodo}
  {database}
  Settings         {env_file} (for --env-file)
  Webhook secret   {secret}

{next_steps}",
        env_file = state.path("dev.env").display(),
        secret = secrets.webhook,
    );

    if to_fill.is_none() {
        println!("{greeting}");
    }
    let watch = async {
        if let Some(controls) = &to_fill {
            sample_year::fill(controls, settings.owner_keys.first()).await?;
            println!("{greeting}");
        }
        match &mut stack {
            Some(stack) => stack.watch().await,
            None => std::future::pending().await,
        }
    };
    let beside_the_demo = |api: poem::endpoint::BoxEndpoint<'static>| {
        let api = Arc::new(api);
        // A nested route does not match `/` itself.
        guard.protect(demo.at("/", api.clone()).nest_no_strip("/", api))
    };
    tokio::select! {
        // So that the service has said where it listens before the sample silences it.
        biased;
        served = server::run(listener, &settings, beside_the_demo, stop) => served,
        died = watch => died,
    }
}

fn first_steps(url: &str, me: &str, secrets: &Secrets, source: &Source) -> anyhow::Result<String> {
    let ignored = "\nSUPABASE_URL is not used, so your app's own users get 401 here. For them, run `dev --attach`.\n";
    Ok(format!(
        "Buy a subscription at {url}/demo. Or send its event, then ask what the demo user has:

  {me} send subscription.active
  curl {url}/me/subscription -H 'Authorization: Bearer {}'
{}",
        secrets.token_for(DEMO_USER)?,
        source.get("SUPABASE_URL").map_or("", |_| ignored),
    ))
}

fn attached_steps(url: &str, me: &str) -> String {
    format!(
        "In your app, call createBilling(\"{url}\", supabase). Once a user has bought something:

  {me} simulate renew|fail|refund|dispute USER
"
    )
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
