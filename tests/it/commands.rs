//! `events`, `replay`, `prune` and `link`.

use crate::prelude::*;

#[tokio::test]
async fn a_failed_event_is_listed_and_replayed_once_its_cause_is_gone() {
    let project = Project::start().await;
    project.db.run("alter table subscriptions add constraint the_apps_rule check (quantity < 1)").await;
    let refused = Event::subscription("active", "a").by("a");
    project.deliver(&refused).await;
    project.apply([Event::new("made\u{1b}[2J.up", json!({}))]).await;

    let table = project.command(&["events"]).await.ok().stdout;
    assert!(table.lines().count() == 3 && table.contains(r"made\u{1b}[2J.up"), "{table}");
    let failed = project.command(&["events", "--failed", "--json"]).await.ok().json();
    assert_eq!((failed.as_array().unwrap().len(), &failed[0]["webhook_id"]), (1, &json!(refused.id)));
    assert!(failed[0]["error_message"].as_str().unwrap().contains("the_apps_rule"));

    assert!(project.command(&["replay"]).await.failed_with("not every event").stdout.contains(&refused.id));
    project.db.run("alter table subscriptions drop constraint the_apps_rule").await;
    assert_eq!(project.command(&["replay"]).await.ok().stdout, "1 applied, 0 failed.\n");
    assert_eq!(project.tier("a").await, "pro");
    assert_eq!(project.command(&["events", "--failed"]).await.ok().stdout, "No events.\n");
}

#[tokio::test]
async fn replay_applies_named_events_even_if_processed_and_newer_still_wins() {
    let project = Project::start().await;
    let (old, payment) = (Event::subscription("active", "a").at(-20), Event::payment("succeeded", "a"));
    project.apply([old.clone(), Event::subscription("expired", "a").at(-10)]).await;
    let receipt = project.deliver(&payment).await.ok();
    project.db.run("delete from payments").await;

    let ran = project.command(&["replay", "--json", &old.id, receipt["event_id"].as_str().unwrap(), "msg_typo"]).await;
    let expected = json!({"applied": 2, "failed": [{"webhook_id": "msg_typo", "error": "not in the log"}]});
    assert_eq!(ran.failed_with("not every event").json(), expected);
    assert_eq!(
        project.db.row("select s.status, payment_id from subscriptions s, payments").await,
        json!({"status": "expired", "payment_id": "pay_a"})
    );
}

#[tokio::test]
async fn long_logs_are_listed_replayed_and_pruned_past_the_row_cap() {
    let project = Project::start().await;
    let log = "insert into webhook_events (webhook_id, event_type, created_at, next_attempt_at)
        select repeat('x', 200) || n, 'credit.added', now() - n * interval '1 hour' + '30 minutes', 'infinity' from generate_series(1, 2500) n";
    project.db.run(log).await;
    assert_eq!(
        project.command(&["events", "--json", "--limit", "1200"]).await.ok().json().as_array().unwrap().len(),
        1200
    );
    assert_eq!(project.command(&["replay", "--json"]).await.ok().json()["applied"], 2500);

    project.db.run("update webhook_events set processed = false where webhook_id like '%x2500'").await;
    assert_eq!(project.command(&["prune", "--older-than", "10d", "--json"]).await.ok().json()["deleted"], 2259);
    assert_eq!(
        [project.db.count("webhook_events").await, project.db.count("webhook_events where not processed").await],
        [241, 1]
    );
    project.command(&["prune", "--older-than", "10"]).await.failed_with("such as 90d");
}

#[tokio::test]
async fn link_grants_at_once_and_takes_from_others_only_by_force() {
    let project = Project::start().await;
    project.apply([Event::subscription("active", "a")]).await;
    let linked = project.command(&["link", "a", "cus_a", "--json"]).await.ok().json();
    assert_eq!(linked, json!({"user_id": "a", "customer_id": "cus_a", "tier": "pro"}));
    project.command(&["link", "a", "cus_a"]).await.ok();

    project.command(&["link", "cus_a", "b"]).await.failed_with("comes first");
    project.command(&["link", "a", "cus_other"]).await.failed_with("--force");
    project.command(&["link", "b", "cus_a"]).await.failed_with("--force");
    project.command(&["link", "b", "cus_a", "--force"]).await.ok();
    assert_eq!([project.tier("a").await, project.tier("b").await], ["hobby", "pro"]);
    assert!(project.command(&["link", "c", "cus_typo"]).await.ok().stderr.contains("Check the id"));
}

#[tokio::test]
async fn every_command_fails_plainly_when_the_key_is_refused() {
    let project = Project::start().await;
    for args in [&["events"][..], &["replay"], &["prune", "--older-than", "1d"], &["link", "a", "cus_a"]] {
        let ran = project.command_with(args, &[("SUPABASE_SECRET_KEY", "sb_secret_revoked".into())]).await;
        ran.failed_with("Invalid API key").failed_with("doctor");
    }
}
