//! Runs the API, the metrics and the background work until a signal says to stop.

use std::net::SocketAddr;

use anyhow::Context;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use poem::{
    Endpoint, EndpointExt, IntoResponse, Route,
    endpoint::{BoxEndpoint, make_sync},
    get,
};
use tokio::{
    net::{TcpListener, TcpSocket},
    signal::unix::{SignalKind, signal},
    task::JoinSet,
};

use super::connections;
use crate::{
    background::{self, notices::Sender},
    dodo::api::{Api, budget::Purpose},
    http,
    ingest::Ingest,
    settings::Settings,
    store::Store,
    telemetry::metrics::METRICS,
};

/// `setting` names what to change if the port is taken.
pub fn listen(address: SocketAddr, setting: &str) -> anyhow::Result<TcpListener> {
    let bind = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.set_nodelay(true)?;
        socket.bind(address)?;
        socket.listen(4096)
    };
    bind().with_context(|| format!("cannot listen on {address}; check HOST and {setting}"))
}

/// Catches SIGTERM and SIGINT from this call on, not from the first poll.
pub fn stop_signal() -> anyhow::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// `surround` can put more around the API, as `dev` does.
pub async fn run<App: Endpoint + 'static>(
    listener: TcpListener,
    settings: &Settings,
    surround: impl FnOnce(BoxEndpoint<'static>) -> App,
    stop: impl Future<Output = ()>,
) -> anyhow::Result<()> {
    allow_many_connections();
    let http = http::client(&settings.postgrest_url)?;
    let store = Store::new(http.clone(), settings);
    let ingest = Ingest::new(store.clone(), &settings.owner_keys);
    let app = surround(super::app(settings, &http, store.clone(), &ingest).boxed());

    let mut tasks = JoinSet::new();
    let metrics_address = match settings.metrics_port {
        Some(port) => Some(serve_metrics(SocketAddr::new(settings.address.ip(), port), &mut tasks)?),
        None => None,
    };
    let sender = settings.app_webhook.clone().map(Sender::new).transpose()?;
    let dodo = settings.dodo.clone().map(|credentials| Api::new(http, credentials, Purpose::Bulk).counted_by(store));
    tasks.spawn(background::run(ingest, dodo, sender, settings.idle_sweep));

    if settings.webhook_secrets.is_empty() {
        tracing::warn!("DODO_PAYMENTS_WEBHOOK_KEY is not set, so webhooks are answered 503");
    }
    let address = listener.local_addr()?;
    tracing::info!(%address, metrics_address = metrics_address.map(tracing::field::display), "listening");
    let stop = async {
        stop.await;
        tracing::info!("stopping once the requests in progress are answered");
    };
    connections::serve(listener, app, stop).await;
    Ok(())
}

/// At the usual limit of 1,024 files, a flood would use them up before any queue turned it away,
/// and leave none for reaching the database.
fn allow_many_connections() {
    if let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, soft.max(hard.min(10_240)), hard);
    }
}

fn serve_metrics(address: SocketAddr, tasks: &mut JoinSet<()>) -> anyhow::Result<SocketAddr> {
    let listener = listen(address, "METRICS_PORT")?;
    let address = listener.local_addr()?;
    let format = "application/openmetrics-text; version=1.0.0; charset=utf-8";
    let routes = Route::new().at("/metrics", get(make_sync(move |_| METRICS.render().with_content_type(format))));
    tasks.spawn(connections::serve(listener, routes, std::future::pending()));
    Ok(address)
}
