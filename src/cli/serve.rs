//! `serve`, and its logs.

use tracing::Level;
use tracing_subscriber::{
    Layer,
    filter::{FilterExt, dynamic_filter_fn},
    fmt,
    layer::SubscriberExt,
    util::SubscriberInitExt,
};

use crate::{api::server, settings::Settings, telemetry};

pub async fn run(settings: Settings) -> anyhow::Result<()> {
    start_logs(&settings);
    let stop = server::stop_signal()?;
    server::run(server::listen(settings.address, "PORT")?, &settings, |api| api, stop).await
}

pub fn start_logs(settings: &Settings) {
    // Reporting that stderr is closed, on stderr, would panic.
    let lines =
        fmt::layer().with_writer(std::io::stderr).with_target(false).with_ansi(false).log_internal_errors(false);
    let lines = if settings.json_logs { lines.json().flatten_event(true).boxed() } else { lines.boxed() };
    let is_wanted = dynamic_filter_fn(|line, _| !telemetry::is_hushed() || *line.level() <= Level::WARN);
    tracing_subscriber::registry().with(lines.with_filter(settings.log_filter.clone().and(is_wanted))).init();
}
