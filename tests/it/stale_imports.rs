//! Dodo's API can lag behind its webhooks.

use chrono::{TimeDelta, Utc};

use crate::prelude::*;

fn just_now(mut event: Event) -> Event {
    event.body["timestamp"] = json!(Utc::now() - TimeDelta::seconds(2));
    event
}

#[tokio::test]
async fn an_import_of_an_unsettled_purchase_beats_no_later_stage_in_either_order() {
    let (project, dodo) = Project::with_dodo().await;
    let paid = |who: &str| match who.split_once('_').unwrap().0 {
        "pending" => Event::subscription("active", who).by(who),
        _ => Event::purchase("pdt_pro", who).by(who),
    };
    let buyers = |order| ["pending", "processing", "requires"].map(|stage| format!("{stage}_{order}"));
    let (early, late) = (buyers("early"), buyers("late"));
    for (who, status) in early.iter().chain(&late).zip(["pending", "processing", "requires_customer_action"].repeat(2))
    {
        dodo.knows([paid(who).with(json!({"status": status}))]);
    }
    project.apply(early.iter().map(|who| paid(who))).await;
    project.command(&["sync"]).await.ok();
    assert_eq!(project.tier(&late[0]).await, "hobby");
    project.apply(late.iter().map(|who| paid(who))).await;
    assert_eq!(join_all(early.iter().chain(&late).map(|who| project.tier(who))).await, ["pro"; 6]);
}

#[tokio::test]
async fn one_unsettled_stage_still_replaces_another() {
    let (project, dodo) = Project::with_dodo().await;
    project.apply([Event::payment("processing", "a").with(json!({"status": "requires_customer_action"}))]).await;
    dodo.knows([Event::payment("processing", "a")]);
    project.command(&["sync"]).await.ok();
    assert_eq!(project.db.value("select status from payments").await, "processing");
}

#[tokio::test]
async fn any_other_import_that_disagrees_with_a_webhook_from_just_before_it_is_put_to_dodo_again() {
    let (project, dodo) = (Project::start().await, Dodo::start().await);
    // Each webhook, what the API still said, and the tier that is right.
    let cases = |who: &str| {
        let [held, changed, failed, refunded] =
            ["held", "changed", "failed", "refunded"].map(|it| format!("{it}_{who}"));
        dodo.knows([Event::purchase("pdt_pro", &refunded).by(&refunded)]);
        [
            (Event::subscription("active", &held).by(&held), json!({"status": "paused"}), held, "pro"),
            (
                Event::subscription("active", &changed).by(&changed).on("team"),
                json!({"product_id": "pdt_pro"}),
                changed,
                "team",
            ),
            (Event::purchase("pdt_pro", &failed).by(&failed), json!({"status": "failed"}), failed, "pro"),
            (Event::refund("succeeded", &refunded), json!({"status": "pending"}), refunded, "hobby"),
        ]
        .map(|(webhook, stale, who, tier)| (just_now(webhook), stale, who, tier))
    };
    let (early, late) = (cases("early"), cases("late"));
    let all = || early.iter().chain(&late);
    let old = Event::subscription("active", "old");
    dodo.knows(all().map(|(webhook, stale, ..)| webhook.clone().with(stale.clone())));
    dodo.knows([Event::subscription("paused", "old")]);
    project.apply(early.iter().map(|case| case.0.clone()).chain([old])).await;
    project.command_with(&["sync"], &dodo.settings()).await.ok();
    project.apply(late.iter().map(|case| case.0.clone())).await;
    for (.., who, tier) in all() {
        assert_ne!(project.tier(who).await, *tier, "{who}");
    }

    dodo.knows(all().map(|case| case.0.clone()));
    dodo.state().calls.clear();
    let _healer = project.instance(&dodo.settings()).await;
    for (.., who, tier) in all() {
        until(who, async || project.tier(who).await == *tier).await;
    }
    let in_doubt = "(select from subscriptions where is_tied union all select from dodo_internal.errands) it";
    until("no doubt is left", async || project.db.count(in_doubt).await == 0).await;
    assert_eq!(dodo.calls("GET /subscriptions/sub_old").len(), 0);
}

#[tokio::test]
async fn a_fresh_tie_is_settled_by_two_answers() {
    let (project, dodo) = Project::with_dodo().await;
    let mut tie = ["on_hold", "active"].map(|name| just_now(Event::subscription(name, "a")));
    tie[1].body["timestamp"] = tie[0].body["timestamp"].clone();
    dodo.knows(tie.clone());
    project.apply(tie).await;
    until("it is settled", async || project.db.count("subscriptions where is_tied").await == 0).await;
    assert!(dodo.calls("GET /subscriptions/sub_a").len() <= 3, "the second may come a little too soon");
}
