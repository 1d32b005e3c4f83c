//! Previews and changes of plan.

use crate::{
    cancelling::{manage, subscribed},
    prelude::*,
    support::simulator::{
        objects::{product, with},
        world::Card,
    },
};

fn to(product: &str) -> Value {
    json!({"product_id": product})
}

fn charges(dodo: &Dodo) -> Vec<Value> {
    dodo.all("payments").iter().map(|payment| json!([payment["status"], payment["total_amount"]])).collect()
}

#[tokio::test]
async fn an_upgrade_applies_now_at_the_previewed_price_and_keeps_quantity_and_the_addons_that_fit() {
    let (project, dodo, id) = subscribed("pdt_pro").await;
    let extras = json!({"quantity": 2, "recurring_pre_tax_amount": 3800, "addons": [{"addon_id": "adn_1", "quantity": 3}, {"addon_id": "adn_pro_only", "quantity": 1}]});
    dodo.put("subscriptions", with(dodo.get("subscriptions", id.clone()), extras.clone()));
    dodo.put("products", with(dodo.get("products", "pdt_team"), json!({"addons": ["adn_1"]})));

    let preview = manage(&project, "preview", to("pdt_team")).await.ok();
    assert_eq!(json!([preview["amount"], preview["currency"], project.tier("a").await]), json!([7200, "USD", "pro"]));
    let account = manage(&project, "change", to("pdt_team")).await.ok();
    assert_eq!(json!([account["tier"], account["subscription"]["quantity"]]), json!(["team", 2]));
    assert_eq!(
        (&charges(&dodo)[1], &dodo.get("subscriptions", id)["addons"]),
        (&json!(["succeeded", 7200]), &json!([extras["addons"][0]]))
    );
}

#[tokio::test]
async fn a_downgrade_waits_for_the_billing_date_and_can_be_withdrawn() {
    let (project, dodo, id) = subscribed("pdt_team").await;
    let billing_date = project.account("a").await["subscription"]["next_billing_date"].take();
    let waiting = json!({"product_id": "pdt_pro", "quantity": 1, "effective_at": billing_date});
    for (product, expected) in
        [("pdt_pro", &waiting), ("pdt_pro", &waiting), ("pdt_team", &Value::Null), ("pdt_pro", &waiting)]
    {
        let preview = manage(&project, "preview", to(product)).await.ok();
        assert_eq!((&preview["amount"], preview["effective_at"] == billing_date), (&json!(0), product == "pdt_pro"));
        let account = manage(&project, "change", to(product)).await.ok();
        assert_eq!((&account["tier"], &account["subscription"]["scheduled_change"]), (&json!("team"), expected));
    }
    let more_seats = json!({"product_id": "pdt_team", "quantity": 2});
    assert_eq!(manage(&project, "change", more_seats).await.error(), (409, "change_scheduled"));

    dodo.simulator.change(|world| world.renew(&id, true)).unwrap();
    dodo.send_events_to(&project.service).await;
    assert_eq!((project.tier("a").await, charges(&dodo).len()), (json!("pro"), 2));
}

#[tokio::test]
async fn a_discount_code_with_no_change_is_refused_unless_the_request_is_a_repeat() {
    let (project, dodo, _) = subscribed("pdt_pro").await;
    let with_code = |product, expected: Option<&str>| json!({"product_id": product, "discount_codes": ["HALF"], "expected_action": expected});
    for route in ["preview", "change"] {
        assert_eq!(manage(&project, route, with_code("pdt_pro", None)).await.error(), (409, "discount_needs_change"));
    }
    for _ in 0..2 {
        assert_eq!(manage(&project, "change", with_code("pdt_team", Some("upgrade"))).await.ok()["tier"], "team");
    }
    assert_eq!(charges(&dodo).len(), 2);
}

#[tokio::test]
async fn a_stale_page_is_refused_where_it_would_have_charged() {
    let (project, dodo, id) = subscribed("pdt_team").await;
    let expecting = async |product, action| {
        manage(&project, "change", json!({"product_id": product, "expected_action": action})).await
    };
    assert_eq!(expecting("pdt_pro", "upgrade").await.error(), (409, "offer_changed"));
    expecting("pdt_pro", "downgrade").await.ok();
    dodo.simulator.change(|world| world.renew(&id, true)).unwrap();
    for stale in ["keep", "downgrade"] {
        assert_eq!((expecting("pdt_team", stale).await.error(), charges(&dodo).len()), ((409, "offer_changed"), 2));
    }
    for _ in 0..2 {
        assert_eq!(
            (expecting("pdt_team", "upgrade").await.ok()["tier"].take(), charges(&dodo).len()),
            (json!("team"), 3)
        );
    }
}

#[tokio::test]
async fn within_a_rank_the_price_decides() {
    let (project, dodo, _) = subscribed("pdt_pro").await;
    dodo.put("products", product("pdt_yearly", "Pro", 19_000, Some("Year")));
    project.db.run("insert into plans values ('pdt_yearly', 'pro')").await;
    for (wish, plan, waiting) in [
        (json!({"product_id": "pdt_pro", "quantity": 2}), json!(["pdt_pro", 2]), None),
        (to("pdt_yearly"), json!(["pdt_yearly", 2]), None),
        (to("pdt_pro"), json!(["pdt_yearly", 2]), Some("pdt_pro")),
    ] {
        let subscription = manage(&project, "change", wish).await.ok()["subscription"].take();
        assert_eq!(json!([subscription["product_id"], subscription["quantity"]]), plan);
        assert_eq!(subscription["scheduled_change"]["product_id"].as_str(), waiting);
    }
}

#[tokio::test]
async fn neither_a_repeat_on_two_instances_nor_a_lost_answer_charges_twice() {
    let (project, dodo, _) = subscribed("pdt_pro").await;
    let (other, gate) = (project.instance(&[]).await, Gate::shut());
    // Both instances have seen the old plan before either changes it.
    dodo.state().hold = Some(("GET /payments", gate.clone()));
    dodo.state().lose_reply = Some("/change-plan");
    let click = |n: usize| {
        send(
            [&project.service, &other][n % 2]
                .post("/me/subscription/change")
                .bearer_auth(project.token("a"))
                .json(&to("pdt_team")),
        )
    };
    let (replies, ()) = tokio::join!(join_all((0..4).map(click)), async {
        gate.reached().await;
        gate.reached().await;
        gate.open();
    });
    assert!(replies.into_iter().all(|reply| reply.ok()["tier"] == "team"));
    assert_eq!((dodo.count(|call| call.route.ends_with("/change-plan")), charges(&dodo).len()), (2, 2));
}

#[tokio::test]
async fn a_declined_upgrade_leaves_the_old_plan_until_a_new_card_pays() {
    let (project, dodo, id) = subscribed("pdt_pro").await;
    dodo.send_events_to(&project.service).await;
    dodo.simulator.change(|world| world.cards.insert(id.as_str().unwrap().into(), Card::Declines));
    for route in ["change", "change", "preview"] {
        assert_eq!(manage(&project, route, to("pdt_team")).await.error(), (409, "payment_declined"));
    }
    assert_eq!((offer_of_team(&project).await, charges(&dodo).len()), (json!("fix_payment"), 2));
    let account = project.account("a").await;
    assert_eq!([&account["tier"], &account["subscription"]["status"]], ["pro", "active"]);

    submit_form(&manage(&project, "payment-method", json!({})).await.ok()["payment_url"], 0).await;
    assert_eq!(offer_of_team(&project).await, "upgrade");
    assert_eq!(manage(&project, "change", to("pdt_team")).await.ok()["tier"], "team");
}

async fn offer_of_team(project: &Project) -> Value {
    crate::offers::offers(project, "a").await[1]["action"].take()
}

#[tokio::test]
async fn a_slow_charge_that_fails_is_a_decline_for_three_days() {
    let (project, dodo, id) = subscribed("pdt_pro").await;
    dodo.simulator.change(|world| world.cards.insert(id.as_str().unwrap().into(), Card::Stalls));
    assert_eq!(manage(&project, "change", to("pdt_team")).await.error(), (409, "change_pending"));
    assert_eq!(offer_of_team(&project).await, "upgrade", "nothing has failed yet");

    dodo.put("payments", with(dodo.all("payments").remove(1), json!({"status": "failed"})));
    assert_eq!(manage(&project, "preview", to("pdt_team")).await.error(), (409, "payment_declined"));
    assert_eq!(offer_of_team(&project).await, "fix_payment");
    let earlier = "update subscriptions set declined_at = now() - interval '73 hours', previous_billing_date = now() - interval '9 days'";
    project.db.run(earlier).await;
    assert_eq!(offer_of_team(&project).await, "upgrade");
}

#[tokio::test]
async fn a_change_into_another_currency_that_dodo_refuses_is_not_supported() {
    let (project, dodo, _) = subscribed("pdt_pro").await;
    crate::simulator::reprice(&dodo, "pdt_team", json!({"currency": "EUR"}));
    project.command(&["sync"]).await.ok();
    dodo.fail(|call| call.route.contains("change-plan").then_some(422));
    for route in ["preview", "change"] {
        assert_eq!(manage(&project, route, to("pdt_team")).await.error(), (409, "change_not_supported"));
    }
    assert_eq!(offer_of_team(&project).await, "upgrade", "a refusal is no decline");
}

#[tokio::test]
async fn a_charge_that_has_not_settled_is_never_called_a_change() {
    let (project, dodo, id) = subscribed("pdt_pro").await;
    dodo.simulator.change(|world| world.cards.insert(id.as_str().unwrap().into(), Card::Stalls));
    for _ in 0..2 {
        assert_eq!(manage(&project, "change", to("pdt_team")).await.error(), (409, "change_pending"));
    }
    assert_eq!((project.tier("a").await, charges(&dodo).len()), (json!("pro"), 2));
}

#[tokio::test]
async fn each_refusal_has_its_code() {
    let (project, dodo, id) = subscribed("pdt_pro").await;
    project.db.run("insert into plans values ('pdt_lifetime', 'team'), ('pdt_typo', 'team')").await;
    let bought = dodo.get("subscriptions", id);
    for (state, product, refusal) in [
        (json!({}), "pdt_unmapped", (422, "unknown_product")),
        (json!({}), "pdt_typo", (422, "unknown_product")),
        (json!({}), "pdt_lifetime", (422, "not_recurring")),
        (json!({"cancel_at_next_billing_date": true}), "pdt_team", (409, "cancel_scheduled")),
        (json!({"status": "paused"}), "pdt_team", (409, "subscription_paused")),
        (json!({"on_demand": true}), "pdt_team", (409, "change_not_supported")),
    ] {
        dodo.put("subscriptions", with(bought.clone(), state));
        for action in ["preview", "change"] {
            assert_eq!(manage(&project, action, to(product)).await.error(), refusal, "{action} {product}");
        }
    }
    assert_eq!(charges(&dodo).len(), 1);
}

#[tokio::test]
async fn a_refusal_is_not_repeated_once_its_cause_is_gone() {
    let (project, dodo, _) = subscribed("pdt_pro").await;
    let first = dodo.all("payments").remove(0);
    dodo.put("payments", with(first.clone(), json!({"status": "processing"})));
    assert_eq!(manage(&project, "change", to("pdt_team")).await.error(), (409, "payment_pending"));
    dodo.put("payments", first);
    assert_eq!(manage(&project, "change", to("pdt_team")).await.ok()["tier"], "team");
}

#[tokio::test]
async fn a_products_own_discount_counts_in_its_price() {
    let (project, dodo, _) = subscribed("pdt_pro").await;
    dodo.put("products", product("pdt_sale", "Pro", 3000, Some("Month")));
    crate::simulator::reprice(&dodo, "pdt_sale", json!({"discount_bps": 5000}));
    project.db.run("insert into plans values ('pdt_sale', 'pro')").await;
    let account = manage(&project, "change", to("pdt_sale")).await.ok();
    assert_eq!(
        (&account["subscription"]["scheduled_change"]["product_id"], charges(&dodo).len()),
        (&json!("pdt_sale"), 1)
    );
}

#[tokio::test]
async fn a_downgrade_whose_charge_fails_never_renews_the_dearer_plan() {
    let (project, dodo, id) = subscribed("pdt_team").await;
    manage(&project, "change", to("pdt_pro")).await.ok();
    assert_eq!(crate::simulator::renew(&dodo, &id, false)["status"], "on_hold");
    assert_eq!(crate::simulator::renew(&dodo, &id, true)["product_id"], "pdt_pro");
    assert_eq!(charges(&dodo)[2], json!(["succeeded", 2280]));
}

#[tokio::test]
async fn discount_codes_go_to_the_preview_and_the_change_but_never_as_an_empty_list() {
    let (project, dodo, _) = subscribed("pdt_pro").await;
    let with_codes = |codes| json!({"product_id": "pdt_team", "discount_codes": codes});
    for nothing in [json!([]), json!("HALF"), json!(vec!["HALF"; 21])] {
        assert_eq!(manage(&project, "preview", with_codes(nothing)).await.ok()["amount"], 3600);
    }
    assert_eq!(dodo.count(|call| call.body.get("discount_codes").is_some()), 0);
    assert_eq!(manage(&project, "change", with_codes(json!(["USED"]))).await.error(), (409, "invalid_discount_code"));
    assert_eq!(manage(&project, "preview", with_codes(json!(["HALF"]))).await.ok()["amount"], 660);
    manage(&project, "change", with_codes(json!(["HALF"]))).await.ok();
    assert_eq!(charges(&dodo)[1], json!(["succeeded", 660]));
}
