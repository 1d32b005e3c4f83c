//! `dev` and `send`, as a newcomer runs them.

use std::{fs, path::Path};

use nix::sys::signal::Signal;
use tokio::{net::TcpStream, process::Command};

use crate::{
    prelude::*,
    support::{
        database::scratch,
        service::{Service, dev_settings, saved_by_dev},
    },
};

/// The word in the banner that follows `before`.
fn printed(dev: &Service, before: &str) -> String {
    dev.output().split_once(before).unwrap().1.split([' ', '\'', '\n', '/']).next().unwrap().to_owned()
}

async fn account(dev: &Service, token: &str) -> Value {
    send(dev.get("/me/subscription").bearer_auth(token)).await.ok()
}

async fn stop(mut dev: Service, signal: Signal, data: &Path) {
    let postgrest = saved_by_dev(data, "POSTGREST_URL").strip_prefix("http://").unwrap().to_owned();
    let postgres = format!("127.0.0.1:{}", printed(&dev, "@127.0.0.1:"));
    TcpStream::connect(&postgres).await.unwrap();

    dev.signal(signal);
    until("dev exits", async || dev.process.has_exited()).await;
    for address in [postgrest, postgres] {
        until("its servers are gone", async || TcpStream::connect(&address).await.is_err()).await;
    }
}

#[tokio::test]
async fn the_printed_lines_work_and_data_lasts_until_a_reset() {
    let data = scratch();
    let settings = dev_settings(data.path());
    let dev = Service::start(&["dev"], &settings).await;
    let token = printed(&dev, "Bearer ");
    assert!(dev.output().contains("whsec_") && dev.output().contains(&format!("curl {}/me/subscription", dev.url)));
    assert_eq!(account(&dev, &token).await["tier"], "hobby");

    let line =
        dev.output().lines().find(|line| line.ends_with("dodo-supabase send subscription.active")).unwrap().to_owned();
    assert!(Command::new("sh").args(["-c", &line]).current_dir("/").output().await.unwrap().status.success());
    assert_eq!(account(&dev, &token).await["tier"], "pro");
    assert_eq!(send(dev.post("/")).await.error(), (401, "invalid_signature"));
    Ran::of(&["dev"], &settings).await.failed_with("already running");
    stop(dev, Signal::SIGKILL, data.path()).await;

    let dev = Service::start(&["dev"], &settings).await;
    assert_eq!(account(&dev, &token).await["tier"], "pro");
    stop(dev, Signal::SIGINT, data.path()).await;
    Ran::of(&["send", "subscription.active"], &settings).await.failed_with("Is it running?");

    let dev = Service::start(&["dev", "--reset"], &settings).await;
    assert_eq!(account(&dev, &token).await["tier"], "hobby");
    stop(dev, Signal::SIGTERM, data.path()).await;
}

#[tokio::test]
async fn it_never_touches_the_project_in_an_env_file() {
    let (real, dodo, data) = (Project::start().await, Dodo::start().await, scratch());
    let mut pairs = dodo.settings();
    pairs.extend([("SUPABASE_URL", real.gateway.url.clone()), ("POSTGREST_URL", real.postgrest.url.clone())]);
    pairs.extend(dev_settings(data.path()).into_iter().chain([("PORT", "0".into()), ("LOG_FORMAT", "json".into())]));
    let file = data.path().join("real.env");
    fs::write(&file, pairs.iter().map(|(name, value)| format!("{name}={value}\n")).collect::<String>()).unwrap();

    let dev = Service::start(&["dev", "--env-file", file.to_str().unwrap()], &[]).await;
    Ran::of(&["send", "subscription.active", "--env-file", file.to_str().unwrap()], &[]).await.ok();
    let token = printed(&dev, "Bearer ");
    assert_eq!(account(&dev, &token).await["tier"], "pro");
    send(dev.post("/me/checkout").bearer_auth(&token).json(&json!({"product_id": "pdt_team"}))).await.ok();
    assert_eq!((real.db.count("webhook_events").await, dodo.state().calls.len()), (0, 0));

    let dev_env = data.path().join("dev.env");
    Ran::of(&["doctor", "--env-file", dev_env.to_str().unwrap()], &[]).await.ok();
    stop(dev, Signal::SIGTERM, data.path()).await;
}

#[tokio::test]
async fn the_simulator_sells_outlasts_a_restart_and_agrees_with_sync_and_doctor() {
    let data = scratch();
    let (settings, dev_env) = (dev_settings(data.path()), data.path().join("dev.env"));
    let dev = Service::start(&["dev"], &settings).await;
    let token = printed(&dev, "Bearer ");
    for (form, status, tier) in [(1, "failed", "hobby"), (0, "active", "team")] {
        let checkout =
            send(dev.post("/me/checkout").bearer_auth(&token).json(&json!({"product_id": "pdt_team"}))).await.ok();
        let landing = submit_form(&checkout["checkout_url"], form).await;
        assert!(
            landing.starts_with(&format!("{}/demo?subscription_id=", dev.url)) && landing.ends_with(status),
            "{landing}"
        );
        assert_eq!(account(&dev, &token).await["tier"], tier);
    }
    for event_type in ["subscription.past_due", "payment.succeeded"] {
        Ran::of(&["send", event_type, "--user", "other"], &settings).await.ok();
    }
    Ran::of(&["link", "--owners", "--env-file", dev_env.to_str().unwrap()], &[]).await.ok();
    stop(dev, Signal::SIGKILL, data.path()).await;

    // The second time as for data from a release that had no simulator.
    for _ in 0..2 {
        let dev = Service::start(&["dev"], &settings).await;
        let command =
            async |name| Ran::of(&[name, "--json", "--env-file", dev_env.to_str().unwrap()], &[]).await.ok().json();
        let (counts, findings) = (command("sync").await["counts"].take(), command("doctor").await["findings"].take());
        let all_unchanged = json!({"added": 0, "corrected": 0, "unchanged": 3, "failed": 0});
        assert_eq!([&counts["subscriptions"], &counts["payments"]], [&all_unchanged; 2]);
        assert!(findings.as_array().unwrap().iter().all(|finding| finding["level"] == "ok"), "{findings}");
        stop(dev, Signal::SIGTERM, data.path()).await;
        fs::remove_file(data.path().join("dev-dodo.json")).unwrap();
    }
}

#[tokio::test]
async fn with_an_api_key_in_the_environment_there_is_no_simulator() {
    let (dodo, data) = (Dodo::start().await, scratch());
    let dev = Service::start(&["dev"], &[dev_settings(data.path()), dodo.settings()].concat()).await;
    send(dev.post("/me/checkout").bearer_auth(printed(&dev, "Bearer ")).json(&json!({"product_id": "pdt_pro"})))
        .await
        .ok();
    assert_eq!(dodo.calls("POST /checkouts").len(), 1);
    assert!(!data.path().join("dev-dodo.json").exists());
    assert!(!fs::read_to_string(data.path().join("dev.env")).unwrap().contains(&dodo.simulator.api_key));
    stop(dev, Signal::SIGTERM, data.path()).await;
}

#[tokio::test]
async fn send_has_an_event_for_every_mirrored_type() {
    let project = Project::start().await;
    let url = format!("{}/webhook", project.service.url);
    let send = async |args: &[&str]| {
        Ran::of(&[&["send", "--url", &url, "--secret", crate::support::events::SECRET], args].concat(), &[]).await
    };

    let refusal = send(&["subscription"]).await.failed_with("possible values").stderr;
    let types = refusal.split_once("possible values: ").unwrap().1.split_once(']').unwrap().0;
    for event_type in types.split(", ") {
        send(&[event_type]).await.ok();
    }
    assert_eq!(project.db.count("webhook_events where processed").await, 25);

    send(&["payment.succeeded", "--user", "a", "--one-time", "--product", "pdt_team"]).await.ok();
    assert_eq!(project.tier("a").await, "team");
    send(&["refund.succeeded", "--user", "a"]).await.ok();
    assert_eq!(project.tier("a").await, "hobby");
}

#[tokio::test]
async fn a_binary_that_cannot_be_had_is_explained() {
    let data = scratch();
    let with = |changes: &[(&'static str, String)]| {
        [&dev_settings(data.path()), &[("PORT", "0".into())][..], changes].concat()
    };
    Ran::of(&["dev"], &with(&[("POSTGRES_BIN", "/nowhere".into())]))
        .await
        .failed_with("POSTGRES_BIN names no usable postgres");

    // An `npm` that delivers something else than what is pinned.
    let npm = data.path().join("npm");
    fs::write(&npm, "#!/bin/sh\necho tampered > package.tgz").unwrap();
    Command::new("chmod").arg("+x").arg(&npm).status().await.unwrap();
    let dir = data.path().display().to_string();
    let fetching =
        with(&[("POSTGRES_BIN", "".into()), ("PATH", dir.clone()), ("DEV_CACHE_DIR", format!("{dir}/cache"))]);
    Ran::of(&["dev"], &fetching).await.failed_with("checksum").failed_with("install Postgres 15");
    assert_eq!(fs::read_dir(data.path().join("cache")).unwrap().count(), 0);
}
