//! Grants by hand.

use crate::prelude::*;

#[tokio::test]
async fn a_grant_lies_under_a_purchase_and_ends_with_no_event() {
    let (project, _dodo) = Project::with_dodo().await;
    let granted =
        project.command(&["grant", "a", "pro", "--for", "120d", "--note", "Beta", "--json"]).await.ok().json();
    assert_eq!(granted["tier"], "pro");
    let lasts = "manual_grants where note = 'Beta' and ends_at - now() between '119 days 23 hours' and '120 days'";
    assert_eq!((project.db.count(lasts).await, project.account("a").await["active"].take()), (1, json!(true)));
    project.post("/me/checkout", "a", json!({"product_id": "pdt_pro"})).await.ok();

    for (name, time, tier) in [("active", -20, "team"), ("expired", -10, "pro")] {
        project.apply([Event::subscription(name, "a").by("a").at(time).with(json!({"product_id": "pdt_team"}))]).await;
        assert_eq!(project.tier("a").await, tier);
    }
    project.db.run("update manual_grants set ends_at = now()").await;
    assert_eq!(project.tier("a").await, "hobby");
}

#[tokio::test]
async fn the_apps_own_sql_grants_too_and_revoke_takes_back_one_tier_or_all() {
    let project = Project::start().await;
    project.db.run("insert into manual_grants (user_id, tier) values ('a', 'pro'), ('a', 'team'), ('b', 'pro')").await;
    project.db.run("set request.jwt.claim.sub = 'a'").await;
    assert_eq!(project.db.value("has_tier('team')").await, true);
    for (args, tier) in [(&["a", "team"][..], "pro"), (&["a"], "hobby")] {
        let revoked = project.command(&[&["revoke", "--json"], args].concat()).await.ok().json();
        assert_eq!(revoked, json!({"user_id": "a", "revoked": 1, "tier": tier}));
    }
    assert_eq!(project.tier("b").await, "pro");
    project.command(&["grant", "a", "gold"]).await.failed_with("`tiers` has no gold");
    project.command(&["grant", "a", "pro", "--for", "120"]).await.failed_with("such as 90d");
}
