//! `/plans`, and the prices behind it.

use crate::{
    prelude::*,
    support::simulator::objects::{product, with},
};

async fn products(project: &Project, tier: usize) -> Value {
    send(project.service.get("/plans")).await.ok()["tiers"][tier]["products"].take()
}

#[tokio::test]
async fn plans_need_no_token_and_without_a_key_have_only_ids() {
    let project = Project::start().await;
    project.db.run("insert into plans values ('pdt_annual', 'pro')").await;
    let fields = "name price currency interval interval_count trial_period_days trial_amount discount_bps tax_inclusive \
        pay_what_you_want is_usage_based varies_by_country valid_for_seconds";
    let unpriced = |id| {
        with(
            fields.split(' ').map(|name| (name, Value::Null)).collect(),
            json!({"product_id": id, "is_per_seat": false}),
        )
    };
    let tier = |name, rank, features, ids: &[&'static str]| {
        json!({
            "name": name, "rank": rank, "features": features, "product_ids": ids, "allowances": [], "is_free": name == "hobby",
            "title": null, "description": null, "highlights": [], "badge": null, "is_listed": true,
            "products": Vec::from_iter(ids.iter().copied().map(unpriced)),
        })
    };
    let tiers = [
        tier("hobby", 0, json!({}), &[]),
        tier("paid", 1, json!({}), &[]),
        tier("pro", 2, json!({"projects": 50}), &["pdt_annual", "pdt_pro"]),
        tier("team", 3, json!({}), &["pdt_team"]),
    ];
    assert_eq!(send(project.service.get("/plans")).await.ok(), json!({"tiers": tiers, "packs": []}));
}

#[tokio::test]
async fn serve_and_sync_fetch_prices_which_outlast_an_outage() {
    let (project, dodo) = Project::with_dodo().await;
    let pro = json!({
        "product_id": "pdt_pro", "name": "Pro", "price": 1900, "currency": "USD",
        "interval": "month", "interval_count": 1, "trial_period_days": 0, "trial_amount": 0, "discount_bps": 0,
        "tax_inclusive": false, "pay_what_you_want": false, "is_usage_based": false, "varies_by_country": false,
        "valid_for_seconds": null, "is_per_seat": false,
    });
    assert_eq!(products(&project, 2).await, json!([pro]));

    let mut metered = product("pdt_team", "Metered", 0, Some("Year"));
    metered["price"] =
        with(metered["price"].take(), json!({"type": "usage_based_price", "price": null, "fixed_price": 500}));
    (0..150).for_each(|n| dodo.put("products", product(&format!("pdt_{n}"), "Other", n, None)));
    dodo.put("products", metered);
    project.db.run("insert into plans values ('pdt_149', 'team')").await;
    assert_eq!(project.command(&["sync", "--json"]).await.ok().json()["products"], dodo.all("products").len());

    dodo.fail(|_| Some(500));
    let team = products(&project, 3).await;
    assert_eq!(
        json!([team[0]["price"], team[0]["interval"], team[1]["price"], team[1]["interval"]]),
        json!([149, null, 500, "year"])
    );

    dodo.recover();
    dodo.put("products", product("pdt_pro", "Pro", 2500, Some("Month")));
    project.db.run("update products set fetched_at = now() - interval '2 minutes'").await;
    until("a request has the new price fetched", async || products(&project, 2).await[0]["price"] == 2500).await;
}

#[tokio::test]
async fn doctor_names_plans_that_dodo_lacks_or_has_archived() {
    let (project, dodo) = Project::with_dodo().await;
    dodo.send_events_to(&project.service).await;
    dodo.put("products", with(dodo.get("products", "pdt_team"), json!({"archived": true})));
    project.db.run("insert into plans values ('pdt_typo', 'pro')").await;
    let report = project.command(&["doctor"]).await.ok().stdout;
    assert!(
        report.contains("Dodo does not know pdt_typo\n") && report.contains("Dodo has archived pdt_team\n"),
        "{report}"
    );

    project.command(&["sync"]).await.ok();
    assert_eq!(products(&project, 3).await, json!([]));
}

#[tokio::test]
async fn in_a_subscriptions_cart_only_a_one_time_product_is_owned_for_life() {
    let (project, dodo) = Project::with_dodo().await;
    project.db.run("insert into plans values ('pdt_lifetime', 'paid')").await;
    let cart = |products: &[&str]| json!({"product_cart": Vec::from_iter(products.iter().map(|id| json!({"product_id": id, "quantity": 1})))});
    let first_payment = |who, products| {
        Event::payment("succeeded", who).with(cart(products)).with(json!({"created_at": at(-40 * DAY)}))
    };
    let ended = |who| Event::subscription("expired", who).by(who);
    // The last changed plans, so its subscription no longer names what the cart does.
    project.apply([ended("both"), first_payment("both", &["pdt_pro", "pdt_lifetime"])]).await;
    project.apply([ended("changed"), first_payment("changed", &["pdt_team"])]).await;
    let renewal = Event::payment("succeeded", "synced").with(json!({"payment_id": "pay_renewal"}));
    dodo.knows([ended("synced"), first_payment("synced", &["pdt_lifetime"]), renewal]);
    project.command(&["sync"]).await.ok();
    project.command(&["sync"]).await.ok();

    assert_eq!(join_all(["both", "changed", "synced"].map(|user| project.tier(user))).await, ["paid", "hobby", "paid"]);
    assert_eq!(dodo.count(|call| call.route.starts_with("GET /payments/")), 2, "each payment once");
}

#[tokio::test]
async fn a_price_that_is_not_plain_says_so() {
    let (project, dodo) = Project::with_dodo().await;
    for (given, field, shown) in [
        (json!({"discount": 12, "discount_bps": 1250}), "discount_bps", json!(1250)),
        (json!({"discount": 30, "discount_bps": null}), "discount_bps", json!(3000)),
        (json!({"trial_period_days": 7, "trial_amount": 100}), "trial_amount", json!(100)),
        (json!({"tax_inclusive": true}), "tax_inclusive", json!(true)),
        (json!({"pay_what_you_want": true}), "pay_what_you_want", json!(true)),
        (json!({"type": "usage_based_price"}), "is_usage_based", json!(true)),
        (json!({"purchasing_power_parity": true}), "varies_by_country", json!(true)),
    ] {
        crate::simulator::reprice(&dodo, "pdt_pro", given);
        project.command(&["sync"]).await.ok();
        assert_eq!(products(&project, 2).await[0][field], shown, "{field}");
    }
}
