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

#[tokio::test]
async fn commands_take_a_login_address_and_refuse_one_that_leads_to_no_single_user() {
    let (project, id) = (crate::allowances::metered().await, "00000000-0000-0000-0000-000000000001");
    project.apply([Event::subscription("active", "x"), Event::subscription("active", "y").by("id@example.com")]).await;
    let commands = |who| {
        [
            vec!["grant", who, "pro"],
            vec!["revoke", who],
            vec!["credit", who, "calls", "5"],
            vec!["move", "sub_x", who],
            vec!["link", who, "cus_x"],
        ]
    };
    for args in commands("Ann@example.com") {
        project.command(&args).await.failed_with("no user of Supabase Auth has the address");
    }
    project.db.add_auth_users().await;
    let logins = format!(
        "insert into auth.users values ('{id}', 'ann@Example.com'), (gen_random_uuid(), 'id@example.com'),
            (gen_random_uuid(), 'two@example.com'), (gen_random_uuid(), 'TWO@example.com')"
    );
    project.db.run(&logins).await;
    for args in commands("Ann@example.com") {
        assert_eq!(project.command(&[&args[..], &["--json"]].concat()).await.ok().json()["user_id"], id, "{args:?}");
    }
    project.command(&["grant", "two@example.com", "pro"]).await.failed_with("several users");
    assert_eq!(
        project.command(&["grant", "id@example.com", "pro", "--json"]).await.ok().json()["user_id"],
        "id@example.com"
    );
}

#[tokio::test]
async fn taking_a_credit_back_takes_what_is_left_of_it_once() {
    let project = Project::start().await;
    project.db.run("insert into packs values ('pdt_pack', 'images', 1)").await;
    for (amount, key) in [("10", "early"), ("50", "mistake"), ("100", "late")] {
        project.command(&["credit", "a", "images", amount, key]).await.ok();
    }
    project.db.run("select billing_spend('a', 'images', 30, 'job')").await;
    for taken in [30, 0] {
        assert_eq!(
            project.command(&["take-back", "a", "mistake"]).await.ok().stdout,
            format!("Took back {taken} images. a has 100.\n")
        );
    }
    project.command(&["take-back", "a", "late"]).await.ok();
    assert_eq!(project.command(&["credit", "a", "images", "100", "late", "--json"]).await.json()["remaining"], 0);
    project.command(&["take-back", "a", "job"]).await.failed_with("no credit with the key job");
}
