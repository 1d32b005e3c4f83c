//! What `serve` repairs by itself. Each instance asks what is due as it starts, which these tests use.

use crate::prelude::*;

#[tokio::test]
async fn unprocessed_events_are_retried_once_among_instances_and_then_back_off() {
    let project = Project::start().await;
    let events = [
        Event::subscription("active", "a").by("a"),
        Event::subscription("active", "b").without("product_id"),
        Event::subscription("active", "c"),
    ];
    project.gateway.fail(|call| (call.step() == "subscriptions").then_some(Fault::LostBefore));
    project.deliver_at_once(&events).await;
    project.gateway.recover();
    project.db.run("update webhook_events set next_attempt_at = now()").await;
    project.db.run(&format!("update webhook_events set attempts = 20 where webhook_id = '{}'", events[2].id)).await;

    let instances = join_all([&[], &[], &[]].map(|changes| project.instance(changes))).await;
    let retries =
        |message| instances.iter().chain([&project.service]).map(|it| it.logged(message).len()).sum::<usize>();
    until("both are retried", async || retries("retry applied") == 1 && retries("retry failed") == 1).await;

    assert_eq!(project.tier("a").await, "pro");
    let state = "select processed, attempts, next_attempt_at > last_attempt_at + '20 seconds' as waits from webhook_events order by webhook_id";
    let expected = json!([
        {"processed": true, "attempts": 2, "waits": true},
        {"processed": false, "attempts": 2, "waits": true},
        {"processed": false, "attempts": 20, "waits": false},
    ]);
    assert_eq!(project.db.rows(state).await, expected);
}

#[tokio::test]
async fn overdue_subscriptions_are_refetched_once_among_instances() {
    let (project, dodo) = (Project::start().await, Dodo::start().await);
    let due =
        |who, days: i64| Event::subscription("active", who).by(who).with(json!({"next_billing_date": at(-days * DAY)}));
    project.apply([due("lapsed", 4), due("still", 4), due("gone", 4), due("settling", 2)]).await;
    dodo.knows([Event::subscription("expired", "lapsed"), due("still", 4), Event::subscription("expired", "settling")]);

    let settings = dodo.settings();
    let instances = join_all([&settings; 3].map(|changes| project.instance(changes))).await;
    let lines = |message| instances.iter().map(|it| it.logged(message).len()).sum::<usize>();
    until("all three are asked for", async || lines("refetched") == 2 && lines("refetch failed") == 1).await;

    assert_eq!(
        join_all(["lapsed", "still", "gone", "settling"].map(|user| project.tier(user))).await,
        ["hobby", "pro", "pro", "pro"]
    );
    assert_eq!(dodo.state().calls.len(), 3);
}

#[tokio::test]
async fn a_lapsed_cancel_an_endless_past_due_and_a_tie_are_put_to_dodo_and_an_ordinary_purchase_is_not() {
    let (project, dodo) = (Project::start().await, Dodo::start().await);
    let event = |name, who| Event::subscription(name, who).by(who);
    let tie = ["pdt_pro", "pdt_team"].map(|product| event("updated", "tied").with(json!({"product_id": product})));
    let lapsed = json!({"cancel_at_next_billing_date": true, "next_billing_date": at(-12 * HOUR)});
    project.apply([event("active", "lapsed").with(lapsed), event("past_due", "endless").at(-60 * DAY)]).await;
    project.apply(["pending", "active", "renewed", "updated"].map(|name| event(name, "ordinary"))).await;
    project.deliver_at_once(&tie).await;
    let report = project.command(&["doctor"]).await.ok().stdout;
    assert!(report.contains("2 (sub_endless, sub_lapsed)"), "{report}");

    let (last, tier) = if project.tier("tied").await == "pro" { (&tie[1], "team") } else { (&tie[0], "pro") };
    dodo.knows([event("active", "lapsed"), event("active", "endless"), last.clone()]);
    let instance = project.instance(&dodo.settings()).await;
    until("all three are asked for", async || instance.logged("refetched").len() == 3).await;
    assert_eq!(join_all(["lapsed", "endless", "tied"].map(|user| project.tier(user))).await, ["pro", "pro", tier]);
    assert_eq!(project.db.count("subscriptions where is_tied").await, 0);
    assert_eq!(dodo.calls("GET /subscriptions/sub_ordinary").len(), 0);
}

#[tokio::test]
async fn a_hold_past_its_grace_is_put_to_dodo_less_and_less_often() {
    let (project, dodo) = (Project::start().await, Dodo::start().await);
    let held = |who, days: i64| Event::subscription("on_hold", who).by(who).at(-days * DAY);
    project.apply([held("recovered", 4), held("young", 10), held("old", 400), held("in_grace", 1)]).await;
    dodo.knows([Event::subscription("active", "recovered"), held("young", 10), held("old", 400)]);

    let instance = project.instance(&dodo.settings()).await;
    until("all three are asked for", async || instance.logged("refetched").len() == 3).await;
    assert_eq!((project.tier("recovered").await, dodo.state().calls.len()), (json!("pro"), 3));
    let waits = "select json_object_agg(user_id, round(extract(epoch from hold_refetch_at - now()) / 86400)) from subscriptions";
    assert_eq!(project.db.value(waits).await, json!({"recovered": null, "young": 5, "old": 30, "in_grace": null}));

    drop(instance);
    let later = "update subscriptions set refetched_at = now() - interval '6 days', hold_refetch_at = hold_refetch_at - interval '6 days'";
    project.db.run(later).await;
    assert_eq!(project.db.value("billing_claim_refetches(10)").await, json!(["sub_young"]));
}

#[tokio::test]
async fn only_a_long_overdue_subscription_that_dodo_does_not_know_loses_its_access() {
    let (project, dodo) = (Project::start().await, Dodo::start().await);
    let due = |who, days: i64| Event::subscription("active", who).by(who).billed((-days - 30) * DAY, -days * DAY);
    project
        .apply([due("left_over", 31), due("recent", 29), due("paid_up", 31), Event::payment("succeeded", "paid_up")])
        .await;
    let instance = project.instance(&dodo.settings()).await;
    until("all three are asked for", async || instance.logged("refetch failed").len() == 3).await;
    assert_eq!(
        join_all(["left_over", "recent", "paid_up"].map(|user| project.tier(user))).await,
        ["hobby", "pro", "pro"]
    );
    assert_eq!(project.account("left_over").await["subscription"], Value::Null);
    let report = project.command(&["doctor"]).await.ok().stdout;
    assert!(report.contains("which grant nothing: 1 (sub_left_over)"), "{report}");

    // As once the key is of the right mode.
    dodo.knows([due("left_over", 31)]);
    project.command_with(&["sync"], &dodo.settings()).await.ok();
    assert_eq!(project.tier("left_over").await, "pro");
}

#[tokio::test]
async fn a_hold_that_a_key_of_the_wrong_mode_did_not_find_is_asked_about_again() {
    let project = Project::start().await;
    project.apply([Event::subscription("on_hold", "a").by("a").at(-40 * DAY).billed(-70 * DAY, -40 * DAY)]).await;
    project.db.run("select billing_mark_unknown('sub_a')").await;
    assert_eq!(project.db.count("subscriptions where unknown_at is not null").await, 1);
    assert_eq!(project.db.value("billing_claim_refetches(10)").await, json!(["sub_a"]));
}
