//! Developing an app against the simulator: `dev --attach`, `--products`, `simulate` and `token`.

use std::fs;

use nix::sys::signal::Signal;

use crate::{
    prelude::*,
    support::{
        database::scratch,
        service::{Service, dev_settings, saved_by_dev},
        tokens::SECRET_KEY,
    },
};

/// As an app's `.env` names its local Supabase.
fn local(project: &Project, data: &std::path::Path) -> Vec<(&'static str, String)> {
    let url = project.gateway.url.replace("127.0.0.1", "localhost");
    vec![
        ("SUPABASE_URL", url),
        ("SUPABASE_SECRET_KEY", SECRET_KEY.into()),
        ("DEV_DATA_DIR", data.display().to_string()),
        ("PORT", "0".into()),
    ]
}

#[tokio::test]
async fn an_apps_own_user_buys_its_own_products_and_meets_each_fate() {
    let (project, data) = (Project::start().await, scratch());
    project.service.signal(Signal::SIGKILL);
    project.db.run("delete from plans; insert into plans values ('pdt_mine', 'pro'); insert into packs values ('pdt_100', 'calls', 100)").await;
    let (settings, file) = (local(&project, data.path()), data.path().join("products.json"));
    let mine = r#"[{"product_id": "pdt_mine", "name": "Mine", "price": 1200, "currency": "jpy", "interval": "year", "trial_period_days": 7}]"#;
    fs::write(&file, format!("\u{feff}{mine}")).unwrap();
    let args = ["dev", "--attach", "--products", file.to_str().unwrap()];
    let mut dev = Service::start(&args, &settings).await;
    assert!(!data.path().join("dev-postgres").exists());

    let buy = async |dev: &Service, product| {
        let order = json!({"product_id": product, "return_url": "http://app.localhost:5173/done"});
        let checkout = send(dev.post("/me/checkout").bearer_auth(project.token("a")).json(&order)).await.ok();
        assert!(submit_form(&checkout["checkout_url"], 0).await.starts_with("http://app.localhost:5173/done?"));
    };
    buy(&dev, "pdt_mine").await;
    let simulator = saved_by_dev(data.path(), "DODO_PAYMENTS_BASE_URL");
    dev.process.stop();
    let dev = Service::start(&args, &settings).await;
    assert_eq!(saved_by_dev(data.path(), "DODO_PAYMENTS_BASE_URL"), simulator);

    Ran::of(&["simulate", "refund", "a"], &settings).await.failed_with("no payment to refund");
    for (action, tier, status) in [
        ("renew", "pro", "active"),
        ("fail", "pro", "on_hold"),
        ("renew", "pro", "active"),
        ("dispute", "hobby", "active"),
    ] {
        Ran::of(&["simulate", action, "a"], &settings).await.ok();
        let account = send(dev.get("/me/subscription").bearer_auth(project.token("a"))).await.ok();
        assert_eq!([&account["tier"], &account["subscription"]["status"]], [tier, status], "{action}");
    }
    let paid = "select distinct total_amount, currency from payments where total_amount > 0";
    assert_eq!(project.db.rows(paid).await, json!([{"total_amount": 1440, "currency": "JPY"}]));

    project.db.run("insert into packs values ('pdt_added', 'calls', 5)").await;
    buy(&dev, "pdt_added").await;
    let refund = dev.http.post(format!("{simulator}/simulate/refund")).json(&json!({"user_id": "a"}));
    assert_eq!(send(refund).await.ok()["events"], json!(["refund.succeeded"]));
    assert_eq!(project.db.column("select taken_back from pack_grants").await, json!([5]));
    let elsewhere = json!({"product_id": "pdt_100", "return_url": "https://evil.example"});
    assert_eq!(send(dev.post("/me/checkout").bearer_auth(project.token("a")).json(&elsewhere)).await.status, 422);
}

#[tokio::test]
async fn it_says_what_is_wrong_with_the_project_or_the_products() {
    let (project, data) = (Project::on(Database::empty().await, &[]).await, scratch());
    let settings = local(&project, data.path());
    for (name, value, words) in [
        ("SUPABASE_URL", "https://project.invalid", "is not on loopback"),
        ("POSTGREST_URL", "https://project.invalid/rest/v1", "is not on loopback"),
        ("SUPABASE_URL", "", "supabase status"),
        ("SUPABASE_SCHEMA", "billing", "under [api]"),
        ("SUPABASE_SCHEMA", "public", "supabase db push --local"),
    ] {
        Ran::of(&["dev", "--attach"], &[&settings[..], &[(name, value.into())]].concat()).await.failed_with(words);
    }

    let file = data.path().join("products.json");
    for (second, words) in [
        (r#"{"product_id": "b", "price": 19.99}"#, "line 2"),
        (r#"{"product_id": "b", "price": 1, "intervall": "month"}"#, "unknown field `intervall`"),
        (r#"{"product_id": "b", "price": 1, "currency": "$"}"#, "three letters, such as USD, at line 2"),
        (
            r#"{"product_id": "b", "price": 1, "trial_period_days": 7}"#,
            "product 2 (b): interval_count and a trial need",
        ),
        (r#"{"product_id": "b", "price": 1, "interval": "day", "trial_period_days": 20000}"#, "longest trial"),
        (r#"{"product_id": "a", "price": 1}"#, "product 2 (a): product_id"),
    ] {
        fs::write(&file, format!("[{{\"product_id\": \"a\", \"price\": 1}},\n{second}]")).unwrap();
        Ran::of(&["dev", "--attach", "--products", file.to_str().unwrap()], &settings).await.failed_with(words);
    }
}

#[tokio::test]
async fn plain_dev_points_to_attach_and_gives_a_token_for_anyone() {
    let data = scratch();
    let settings = [dev_settings(data.path()), vec![("SUPABASE_URL", "http://127.0.0.1:1".into())]].concat();
    let dev = Service::start(&["dev"], &settings).await;
    assert!(dev.output().contains("dev --attach"));
    let by_route =
        send(dev.get("/demo/session?user=auth0%7C1")).await.ok()["access_token"].as_str().unwrap().to_owned();
    let env_file = data.path().join("dev.env").display().to_string();
    for token in [by_route, Ran::of(&["token", "auth0|1", "--env-file", &env_file], &[]).await.ok().stdout] {
        assert_eq!(send(dev.get("/me/subscription").bearer_auth(token.trim())).await.ok()["user_id"], "auth0|1");
    }
}
