//! What the operator says about tiers and products, and what comes of it.

use crate::prelude::*;

pub async fn tier_in_plans(project: &Project, name: &str) -> Value {
    let plans = project.get("/plans", "a").await.ok();
    plans["tiers"].as_array().unwrap().iter().find(|tier| tier["name"] == name).unwrap().clone()
}

pub async fn offer(project: &Project, user: &str, product: &str) -> Value {
    let offers = project.get("/me/offers", user).await.ok();
    offers["items"]
        .as_array()
        .unwrap()
        .iter()
        .find(|it| it["product_id"] == product)
        .map_or(Value::Null, |it| it["action"].clone())
}

#[tokio::test]
async fn plans_gives_a_tiers_words_whatever_type_the_app_gave_their_columns() {
    let project = Project::start().await;
    let words = async |name| {
        let tier = tier_in_plans(&project, name).await;
        json!(["title", "description", "highlights", "badge", "is_listed", "is_free"].map(|field| &tier[field]))
    };
    assert_eq!(words("hobby").await, json!([null, null, [], null, true, true]));
    let update = "update tiers set title = 'Pro', description = 'For work', highlights = '{A, null, B}', badge = 'New', is_listed = false where name = 'pro'";
    project.db.run(update).await;
    assert_eq!(words("pro").await, json!(["Pro", "For work", ["A", "B"], "New", false, false]));

    let retype =
        "alter table tiers alter highlights type jsonb using to_jsonb(highlights), alter badge type integer using 1,
        alter is_listed drop default, alter is_listed drop not null, alter is_listed type text using null";
    project.db.run(retype).await;
    assert_eq!(words("pro").await, json!(["Pro", "For work", ["A", "B"], "1", true, false]));
}

#[tokio::test]
async fn a_retired_product_is_not_listed_offered_or_sold_and_its_payers_keep_it() {
    let (project, _dodo, _) = crate::cancelling::subscribed("pdt_team").await;
    project.db.run("insert into packs values ('pdt_pack', 'images', 10), ('pdt_pack', 'videos', 1)").await;
    project.db.run("update plans set on_sale = false; update packs set on_sale = false where meter = 'videos'").await;
    assert_eq!(tier_in_plans(&project, "pro").await["products"], json!([]));
    assert_eq!(project.get("/plans", "b").await.ok()["packs"], json!([]));
    for product in ["pdt_pro", "pdt_pack"] {
        assert_eq!(offer(&project, "b", product).await, Value::Null);
        assert_eq!(
            project.post("/me/checkout", "b", json!({"product_id": product})).await.error(),
            (422, "unknown_product")
        );
    }
    assert_eq!(
        project.post("/me/subscription/change", "a", json!({"product_id": "pdt_pro"})).await.error(),
        (422, "unknown_product")
    );
    for route in ["cancel", "resume"] {
        assert_eq!(project.post(&format!("/me/subscription/{route}"), "a", json!({})).await.ok()["tier"], "team");
    }
}

#[tokio::test]
async fn the_account_says_when_the_last_grant_of_its_tier_ends() {
    let project = Project::start().await;
    let ends_at = async || project.account("a").await["access_ends_at"].take();
    assert_eq!(ends_at().await, Value::Null);
    let gifts = "insert into manual_grants (user_id, tier, ends_at) values ('a', 'pro', '2999-01-02Z'), ('a', 'pro', '2999-01-01Z'), ('a', 'hobby', null)";
    project.db.run(gifts).await;
    assert_eq!(ends_at().await, "2999-01-02T00:00:00Z");
    project.apply([Event::subscription("active", "a").by("a")]).await;
    assert_eq!(ends_at().await, Value::Null);
}

#[tokio::test]
async fn a_trial_has_its_own_allowance_until_a_period_is_paid_for() {
    let project = Project::start().await;
    project.db.run("insert into allowances (tier, meter, amount, trial_amount) values ('pro', 'images', 100, 5)").await;
    let left = async |user| project.get("/me/usage", user).await.ok()["meters"][0]["remaining"].take();
    let began = |name, user: &str, days_ago: i64| {
        let dates = json!({"created_at": at(-days_ago * DAY), "trial_period_days": 7});
        Event::subscription(name, user)
            .by(user)
            .with(dates)
            .billed(-days_ago * DAY, (7 - days_ago) * DAY)
            .at(-days_ago * DAY)
    };
    project.apply([began("active", "a", 2), began("active", "b", 8)]).await;
    assert_eq!([left("a").await, left("b").await], [5, 5]);
    project.apply([began("renewed", "b", 8).billed(-DAY, 29 * DAY).at(0)]).await;
    assert_eq!(left("b").await, 100);

    project.db.run("insert into allowances values ('paid', 'images', 40); insert into manual_grants (user_id, tier) values ('a', 'paid')").await;
    assert_eq!(left("a").await, 40);

    // Back after a cancel, the trial is made of days that were paid for.
    let cancelled =
        began("cancelled", "b", 8).billed(-DAY, 29 * DAY).with(json!({"cancel_at_next_billing_date": true}));
    project.apply([cancelled.at(1), began("active", "b", 0).with(json!({"subscription_id": "sub_back"}))]).await;
    assert_eq!(left("b").await, 100);
}

#[tokio::test]
async fn the_account_follows_each_renewal_quietly_and_a_payment_names_its_products() {
    let project = Project::start().await;
    let is_current =
        "billing_accounts a join subscriptions s using (user_id) where current_period_ends_at = next_billing_date";
    for event in [
        Event::subscription("active", "a").billed(-30 * DAY, 0),
        Event::subscription("renewed", "a").billed(0, 30 * DAY).at(1),
    ] {
        project.apply([event.by("a")]).await;
        until("it has followed", async || project.db.count(is_current).await == 1).await;
    }
    assert_eq!(project.db.column("select type from billing_changes").await, json!(["tier.changed"]));

    project.apply([Event::purchase("pdt_team", "a").by("a").with(json!({"tax": 300})).at(5)]).await;
    let told = "select jsonb_build_array(data -> 'product_ids', data -> 'tax') from billing_changes where type = 'payment.succeeded'";
    until("it is told", async || project.db.column(told).await == json!([[["pdt_team"], 300]])).await;
}
