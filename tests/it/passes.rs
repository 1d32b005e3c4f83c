//! One-time products that give a tier for a time.

use chrono::{DateTime, Utc};

use crate::{catalog::offer, prelude::*};

const PASS: &str = "insert into plans (product_id, tier, valid_for) values ('pdt_pass', 'pro', '30 days')";

fn pass(id: &str, days_ago: i64) -> Event {
    Event::purchase("pdt_pass", id).by("a").with(json!({"created_at": at(-days_ago * DAY)}))
}

/// `None` on the free tier, or with no end.
async fn days_left(project: &Project, user: &str) -> Option<i64> {
    let end: DateTime<Utc> = project.account(user).await["access_ends_at"].as_str()?.parse().unwrap();
    Some(((end - Utc::now()).num_hours() + 12) / 24)
}

#[tokio::test]
async fn passes_follow_each_other_in_any_order_and_a_refund_or_a_move_takes_one_away() {
    for order in [[0, 1, 2], [2, 1, 0], [1, 2, 0]] {
        let project = Project::start().await;
        project.db.run(PASS).await;
        let passes = [pass("old", 100), pass("first", 10), pass("second", 5)];
        project.apply(order.map(|place| passes[place].clone())).await;
        assert_eq!((project.tier("a").await, days_left(&project, "a").await), (json!("pro"), Some(50)));
        project.command(&["move", "pay_first", "b"]).await.ok();
        assert_eq!([days_left(&project, "a").await, days_left(&project, "b").await], [Some(25), Some(20)]);
        project.command(&["move", "pay_first", "a"]).await.ok();
        project.apply([Event::refund("succeeded", "first")]).await;
        assert_eq!(days_left(&project, "a").await, Some(25));
        project.apply([Event::dispute("lost", "second")]).await;
        assert_eq!(project.tier("a").await, "hobby");
    }
}

#[tokio::test]
async fn no_edit_changes_what_was_bought() {
    let project = Project::start().await;
    let three = json!({"product_cart": [{"product_id": "pdt_pass", "quantity": 3}]});
    let most = json!({"product_cart": [{"product_id": "pdt_pass", "quantity": i32::MAX}]});
    project.apply([pass("a", 10).with(three), pass("rich", 0).by("rich").with(most)]).await;
    project.db.run(PASS).await;
    project.db.run("update plans set valid_for = null").await;
    project.apply([pass("life", 400).by("life")]).await;
    project.db.run("delete from plans where product_id = 'pdt_pass'").await;
    project.db.run(&PASS.replace("30 days", "1 day")).await;
    project.replay_all().await;
    assert_eq!([days_left(&project, "a").await, days_left(&project, "life").await], [Some(80), None]);
    assert_eq!([project.tier("life").await, project.tier("rich").await], ["pro", "pro"]);
}

#[tokio::test]
async fn a_pass_is_sold_again_and_ends_no_subscription() {
    let (project, _dodo, _) = crate::cancelling::subscribed("pdt_pro").await;
    project.db.run(&format!("{PASS}; update billing_settings set lifetime_ends_subscription = true")).await;
    project
        .db
        .run("insert into products (product_id, is_recurring, fetched_at) values ('pdt_pass', false, 'infinity')")
        .await;
    let customer = project.db.value("select dodo_customer_id from users").await;
    project.apply([pass("a", 0).with(json!({"customer": {"customer_id": customer}}))]).await;
    assert_eq!([offer(&project, "a", "pdt_pass").await, offer(&project, "a", "pdt_pro").await], ["buy", "current"]);
    assert_eq!(project.db.count("dodo_internal.errands").await, 0);
    assert_eq!(project.account("a").await["subscription"]["will_renew"], true);
}

#[tokio::test]
async fn its_end_is_announced() {
    let project = Project::start().await;
    project.db.run(&PASS.replace("30 days", "4 seconds")).await;
    project.apply([pass("a", 0).with(json!({"created_at": Utc::now()}))]).await;
    let tiers = "select data #>> '{after,tier}' from billing_changes where type = 'tier.changed' order by id";
    until("it has ended", async || project.db.column(tiers).await == json!(["pro", "hobby"])).await;
}

#[tokio::test]
async fn each_pass_has_one_allowance_whatever_the_calendar_says() {
    let project = Project::start().await;
    project.db.run(&format!("{PASS}; insert into allowances values ('pro', 'images', 100)")).await;
    let spend = "select billing_spend('a', 'images', 60, 'job'); update ledger_entries set created_at = now() - interval '29 days'; delete from dodo_internal.meters";
    let left = async || project.get("/me/usage", "a").await.ok()["meters"][0]["remaining"].take();
    project.apply([pass("first", 29), pass("second", 5)]).await;
    project.db.run(spend).await;
    assert_eq!(left().await, 40);
    project.db.run("update payments set created_at = created_at - interval '2 days'; update ledger_entries set created_at = now() - interval '2 days'").await;
    assert_eq!(left().await, 100);
}
