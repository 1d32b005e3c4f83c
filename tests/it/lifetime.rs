//! `lifetime_ends_subscription`.

use crate::{
    offers::{given, offers, shop},
    prelude::*,
};

async fn errands_are_done(project: &Project) {
    until("no errand is left", async || project.db.count("dodo_internal.errands").await == 0).await;
}

fn ending(dodo: &Dodo, who: &str) -> Value {
    let subscription = dodo.get("subscriptions", format!("sub_{who}"));
    json!([subscription["status"], subscription["cancel_at_next_billing_date"]])
}

#[tokio::test]
async fn an_own_purchase_for_life_ends_the_subscriptions_that_it_replaces() {
    let (project, dodo) = shop().await;
    project.db.run("insert into plans values ('pdt_team_life', 'team')").await;
    for (who, is_on, status, plan, bought, expected) in [
        ("off", false, "active", "pro", "pdt_lifetime", json!(["active", false])),
        ("same", true, "active", "pro", "pdt_lifetime", json!(["active", true])),
        ("better", true, "active", "pro", "pdt_team_life", json!(["active", true])),
        ("held", true, "on_hold", "pro", "pdt_lifetime", json!(["cancelled", false])),
        ("lower", true, "active", "team", "pdt_lifetime", json!(["active", false])),
        ("pack", true, "active", "pro", "pdt_credits", json!(["active", false])),
    ] {
        project.db.run(&format!("update billing_settings set lifetime_ends_subscription = {is_on}")).await;
        given(&project, &dodo, who, [Event::subscription(status, who).on(plan)]).await;
        let offer = offers(&project, who).await.into_iter().find(|it| it["product_id"] == bought).unwrap();
        assert_eq!(offer["ends_subscription"], expected != json!(["active", false]), "{who}");
        given(&project, &dodo, who, [Event::purchase(bought, who)]).await;
        errands_are_done(&project).await;
        assert_eq!(ending(&dodo, who), expected, "{who}");
    }
    project.command(&["sync"]).await.ok();
    errands_are_done(&project).await;
    assert_eq!(ending(&dodo, "off"), json!(["active", false]), "nobody told that buyer");
}

#[tokio::test]
async fn a_gift_ends_nothing_and_neither_a_late_webhook_nor_an_outage_lets_one_go_on() {
    let (project, dodo) = shop().await;
    project.db.run("update billing_settings set lifetime_ends_subscription = true").await;
    given(&project, &dodo, "a", [Event::subscription("active", "a"), Event::purchase("pdt_lifetime", "giver")]).await;

    dodo.knows([Event::subscription("active", "b")]);
    dodo.fail(|call| call.route.starts_with("PATCH").then_some(500));
    given(&project, &dodo, "b", [Event::purchase("pdt_lifetime", "b")]).await;
    until("it has failed", async || project.service.output().contains("cannot end a subscription")).await;
    dodo.recover();
    project.db.run("update dodo_internal.errands set due_at = now()").await;
    errands_are_done(&project).await;
    assert_eq!([ending(&dodo, "a"), ending(&dodo, "b")], [json!(["active", false]), json!(["active", true])]);
}

#[tokio::test]
async fn it_also_ends_one_that_is_about_to_be_downgraded_to_that_tier() {
    let (project, _dodo, _) = crate::cancelling::subscribed("pdt_team").await;
    project.db.run("insert into plans values ('pdt_lifetime', 'pro'); update billing_settings set lifetime_ends_subscription = true").await;
    project.post("/me/subscription/change", "a", json!({"product_id": "pdt_pro"})).await.ok();
    project.buy("a", json!({"product_id": "pdt_lifetime"})).await;
    project.post("/me/subscription/refresh", "a", json!({})).await.ok();
    until("it is cancelled", async || project.account("a").await["subscription"]["will_renew"] == false).await;
    assert_eq!(project.tier("a").await, "team");
}
