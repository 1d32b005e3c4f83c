//! The simulator, where Dodo's documents say what it must do and no test of the service shows it.

use crate::{
    cancelling::{manage, subscribed},
    prelude::*,
    support::simulator::objects::{product, with},
};

/// Changes a product's price object.
pub fn reprice(dodo: &Dodo, id: &str, fields: Value) {
    let mut changed = dodo.get("products", id);
    changed["price"] = with(changed["price"].take(), fields);
    dodo.put("products", changed);
}

pub fn renew(dodo: &Dodo, id: &Value, pays: bool) -> Value {
    dodo.simulator.change(|world| world.renew(id, pays)).unwrap();
    dodo.get("subscriptions", id.clone())
}

fn totals(dodo: &Dodo) -> Value {
    dodo.all("payments").iter().map(|payment| payment["total_amount"].clone()).collect()
}

#[tokio::test]
async fn a_discount_code_lasts_unless_it_is_for_one_cycle() {
    let (project, dodo) = Project::with_dodo().await;
    for (n, code) in ["HALF", "ONCE"].into_iter().enumerate() {
        project.buy(code, json!({"product_id": "pdt_pro", "discount_codes": [code]})).await;
        renew(&dodo, &dodo.all("subscriptions")[n]["subscription_id"], true);
    }
    assert_eq!(totals(&dodo), json!([1140, 1140, 1140, 2280]));
}

#[tokio::test]
async fn unused_time_beyond_an_upgrades_charge_pays_for_later_renewals() {
    let (project, dodo, id) = subscribed("pdt_pro").await;
    dodo.put("products", product("pdt_team", "Cheap", 700, Some("Month")));
    manage(&project, "change", json!({"product_id": "pdt_team"})).await.ok();
    (0..3).for_each(|_| drop(renew(&dodo, &id, true)));
    assert_eq!(totals(&dodo), json!([2280, 0, 240, 840]));
}

#[tokio::test]
async fn a_term_expires_and_a_trial_without_a_card_goes_on_hold() {
    let (project, dodo) = Project::with_dodo().await;
    reprice(&dodo, "pdt_pro", json!({"subscription_period_interval": "Month", "subscription_period_count": 2}));
    reprice(&dodo, "pdt_team", json!({"trial_period_days": 7, "trial_payment_method_optional": true}));
    for (n, (plan, statuses)) in
        [("pdt_pro", &["active", "expired"][..]), ("pdt_team", &["on_hold"])].into_iter().enumerate()
    {
        project.buy(plan, json!({"product_id": plan})).await;
        for status in statuses {
            assert_eq!(renew(&dodo, &dodo.all("subscriptions")[n]["subscription_id"], true)["status"], *status);
        }
    }
}
