//! Logs, metrics, and what is said about wrong settings.

use std::fs;

use crate::{
    prelude::*,
    support::{
        database::scratch,
        events::SECRET,
        tokens::{SECRET_KEY, api_key},
    },
};

#[tokio::test]
async fn each_delivery_is_one_line_with_ids_and_nothing_private() {
    let project = Project::start().await;
    let (good, bad) = (Event::subscription("active", "a"), Event::subscription("active", "a").without("product_id"));
    for event in [&good, &good, &bad] {
        project.deliver(event).await;
    }
    send(project.service.post("/webhook")).await;

    let lines = project.service.logged("delivery");
    let summary: Vec<_> =
        lines.iter().map(|line| json!([line["webhook_id"], line["outcome"], line["status"]])).collect();
    let expected = json!([
        [good.id, "processed", 200],
        [good.id, "duplicate", 200],
        [bad.id, "cannot_apply", 422],
        ["", "invalid_signature", 401]
    ]);
    assert_eq!(json!(summary), expected);
    for private in ["a@example.com", "Buyer", "Lyon", SECRET, SECRET_KEY] {
        assert!(!project.service.output().contains(private), "{private}");
    }
}

#[tokio::test]
async fn metrics_count_outcomes_and_take_no_outside_text() {
    let project = Project::with(&[("METRICS_PORT", "0".into())]).await;
    let mut once = Some(Fault::LostBefore);
    project.gateway.fail(move |call| once.take_if(|_| call.step() == "log"));
    project.apply([Event::new("made.up", json!({}))]).await;
    send(project.service.post("/webhook")).await;
    project.account("a").await;

    let metrics = project.service.metrics().await;
    for line in [
        r#"dodo_deliveries_total{outcome="processed"} 1"#,
        r#"dodo_deliveries_total{outcome="invalid_signature"} 1"#,
        r#"dodo_postgrest_errors_total{kind="transient"} 1"#,
        r#"dodo_batch_size_count{queue="deliveries"} 1"#,
        "dodo_delivery_duration_seconds_count 2",
        "dodo_read_duration_seconds_count 1",
        "\ndodo_last_delivery_timestamp_seconds 1",
    ] {
        assert!(metrics.contains(line), "{line} is not in\n{metrics}");
    }
    assert!(!metrics.contains("made.up"));
    assert_eq!(project.get("/metrics", "a").await.error(), (404, "not_found"));
}

#[tokio::test]
async fn readiness_needs_the_schema_and_health_does_not() {
    let project = Project::on(Database::empty().await, &[]).await;
    project.get("/healthz", "a").await.ok();
    assert_eq!(project.get("/readyz", "a").await.error(), (503, "database_unavailable"));
    assert_eq!(project.deliver(&Event::subscription("active", "a")).await.status, 503);
}

#[tokio::test]
async fn serve_names_every_wrong_setting_from_a_pasted_env_file() {
    let dir = scratch();
    let file = format!("\u{feff}SUPABASE_SERVICE_ROLE_KEY = \"{}\"\r\nPORT=http\r\n", api_key("anon"));
    fs::write(dir.path().join(".env"), file).unwrap();
    let ran = Ran::in_dir(dir.path(), &["serve"], &[]).await;
    ran.failed_with("SUPABASE_URL is not set")
        .failed_with("SUPABASE_SERVICE_ROLE_KEY holds the anon key")
        .failed_with("PORT must");
}
