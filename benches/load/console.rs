//! How long the console's pages and the calls behind them take.

use std::time::{Duration, Instant};

use anyhow::ensure;
use comfy_table::{Table, presets};
use serde_json::json;

use crate::{stored::Stored, support::console::Console};

const ROUNDS: usize = 5;

/// Each call is timed alone, since a page does not wait for a slow one.
pub async fn measure(setting: impl Fn(&str) -> String) -> anyhow::Result<Table> {
    let console = Console::at(&setting("DEV_CONSOLE_URL")).await;
    let mut table = Table::new();
    table.load_style(presets::ASCII_MARKDOWN).set_header(["Page or call", "First, ms", "Median, ms"]);
    let mut time = async |name: String, request: reqwest::RequestBuilder| {
        let mut times = Vec::new();
        for _ in 0..=ROUNDS {
            let began = Instant::now();
            let reply = request.try_clone().expect("the body is in memory").send().await?;
            let (status, body) = (reply.status(), reply.text().await?);
            ensure!(status == 200 && !body.contains("The database is down"), "{name}: {body}");
            times.push(began.elapsed());
        }
        let first = times.remove(0);
        times.sort();
        table.add_row([name, milliseconds(first), milliseconds(times[ROUNDS / 2])]);
        Ok(())
    };
    let calls = ["tiers", "news", "attention"].map(|name| (format!("billing_console_{name}"), json!({})));
    let checks = (0..9).map(|part| ("billing_checkup".to_owned(), json!({"part": part})));
    for (function, arguments) in
        calls.into_iter().chain([("billing_console_revenue".into(), json!({"days": 365}))]).chain(checks)
    {
        let request = console.http.post(format!("{}/rpc/{function}", setting("POSTGREST_URL")));
        time(format!("{function} {arguments}"), request.bearer_auth(setting("SUPABASE_SECRET_KEY")).json(&arguments))
            .await?;
    }
    let user = Stored::user(1);
    let pages = [
        "/users",
        "/users?tier=pro",
        "/users?tier=hobby",
        "/users?status=active",
        "/users?q=example",
        &format!("/users?q={}", &user[..8]),
        &format!("/users/{user}"),
        "/attention",
        "/",
        "/?days=365",
    ];
    for path in pages {
        time(path.into(), console.request(path)).await?;
    }
    Ok(table)
}

fn milliseconds(time: Duration) -> String {
    time.as_millis().to_string()
}
