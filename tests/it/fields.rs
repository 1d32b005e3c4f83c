//! What lands in which column, also from odd payloads.

use crate::prelude::*;

/// Every field of `sent` is in the column of its name, or in the one that `renamed` gives.
#[track_caller]
fn assert_stored(row: &Value, sent: &Value, renamed: &[(&str, &str)]) {
    for (field, value) in sent.as_object().unwrap() {
        let column = renamed.iter().find(|(from, _)| from == field).map_or(field.as_str(), |(_, to)| to);
        match column {
            "payload_type" => {}
            "customer" => assert_eq!(row["customer_id"], value["customer_id"]),
            _ => assert_eq!(row.get(column), Some(value), "{field}"),
        }
    }
}

#[tokio::test]
async fn every_field_of_a_subscription_lands_in_its_column() {
    let project = Project::start().await;
    let event = Event::subscription("active", "a").by("a").with(json!({
        "quantity": 3, "tax_inclusive": true, "trial_period_days": 14, "discount_id": "dsc_1", "on_demand": true,
        "addons": [{"addon_id": "adn_1", "quantity": 2}], "cancel_at_next_billing_date": true, "cancelled_at": at(-5),
        "past_due_ends_at": at(7), "paused_at": at(-9), "scheduled_change": {"product_id": "pdt_team"},
    }));
    project.deliver(&event).await.ok();

    let row = project.db.row("select * from subscriptions").await;
    assert_stored(&row, &event.data(), &[("payment_frequency_interval", "payment_period_interval")]);
    assert_eq!([&row["user_id"], &row["customer_email"], &row["customer_name"]], ["a", "a@example.com", "Buyer a"]);
    let customer = project.db.row("select dodo_customer_id as customer_id, email, name from customers").await;
    assert_eq!(customer, event.data()["customer"]);
}

#[tokio::test]
async fn every_field_of_a_payment_refund_and_dispute_lands_in_its_column() {
    let project = Project::start().await;
    let payment = Event::payment("failed", "a").with(json!({
        "payment_method_type": "debit", "card_issuing_country": "FR", "discount_id": "dsc_1", "updated_at": at(-3),
        "payment_link": "https://checkout.example.com/1", "product_cart": [{"product_id": "pdt_pro", "quantity": 1}],
        "refunds": [{"refund_id": "ref_0"}], "disputes": [{"dispute_id": "dis_0"}], "metadata": {"seats": 2},
        "error_code": "DECLINED", "error_message": "No funds", "digital_products_delivered": true,
    }));
    let (refund, dispute) = (Event::refund("succeeded", "a"), Event::dispute("lost", "a"));
    // Children first: nothing may depend on the parent's row.
    project.apply([dispute.clone(), refund.clone(), payment.clone()]).await;

    let row = project.db.row("select * from payments").await;
    assert_stored(&row, &payment.data(), &[("digital_products_delivered", "digital_product_delivered")]);
    assert_eq!([&row["customer_email"], &row["customer_name"]], ["a@example.com", "Buyer a"]);
    assert_eq!(row["webhook_data"], payment.body);
    assert_stored(&project.db.row("select * from refunds").await, &refund.data(), &[]);
    assert_stored(&project.db.row("select * from disputes").await, &dispute.with(json!({"amount": 1800})).data(), &[]);
}

#[tokio::test]
async fn the_starters_example_queries_work() {
    let project = Project::start().await;
    project.db.link("a", "cus_a").await;
    let due = Event::subscription("active", "b").with(json!({"next_billing_date": at(-HOUR), "addons": null}));
    project
        .apply([Event::subscription("active", "a"), due, Event::subscription("expired", "c").without("addons")])
        .await;

    let ids =
        async |filter| project.db.column(&format!("select subscription_id from subscriptions where {filter}")).await;
    assert_eq!(ids("user_id = 'a' and status = 'active'").await, json!(["sub_a"]));
    assert_eq!(ids("status = 'active' and next_billing_date <= now()").await, json!(["sub_b"]));
    assert_eq!(ids("addons is not null").await, json!(["sub_a"]));
    assert_eq!(
        project.db.value("select sum(recurring_pre_tax_amount) from subscriptions where status = 'active'").await,
        3000
    );
}

#[tokio::test]
async fn status_comes_from_the_data_and_the_name_is_the_fallback() {
    let project = Project::start().await;
    let active = |who| Event::subscription("active", who).by(who);
    project
        .apply([
            active("a").with(json!({"status": "cancelled"})),
            active("b").with(json!({"status": "hibernating"})),
            active("c").without("status"),
            Event::payment("processing", "d").with(json!({"status": null})),
        ])
        .await;

    let statuses = project.db.column("select status from subscriptions order by subscription_id").await;
    assert_eq!(statuses, json!(["cancelled", "hibernating", "active"]));
    assert_eq!(join_all(["a", "b", "c"].map(|user| project.tier(user))).await, ["hobby", "hobby", "pro"]);
    assert_eq!(project.db.value("select status from payments").await, "processing");
}

#[tokio::test]
async fn odd_payloads_are_applied() {
    let project = Project::start().await;
    let retyped = json!({"meters": "none", "brand_id": 7, "on_demand": {"mandate": true}, "discount_id": ["dsc_1"]});
    let mut bare = Event::subscription("active", "bare").by("bare");
    bare.body = json!({"type": "subscription.active", "data": bare.data()});
    project
        .apply([
            Event::subscription("active", "retyped").by("retyped").with(retyped),
            bare,
            Event::payment("succeeded", "nulls").with(json!({"tax": null, "payment_method": null})),
            Event::purchase("pdt_ebook", "once"),
            Event::payment("succeeded", "large").with(json!({"total_amount": 9_007_199_254_740_993_i64})),
        ])
        .await;

    assert_eq!([project.tier("retyped").await, project.tier("bare").await], ["pro", "pro"]);
    let payments = project.db.rows("select total_amount, tax, subscription_id from payments order by payment_id").await;
    let expected = json!([
        {"total_amount": 9_007_199_254_740_993_i64, "tax": 300, "subscription_id": "sub_large"},
        {"total_amount": 1800, "tax": null, "subscription_id": "sub_nulls"},
        {"total_amount": 1800, "tax": 300, "subscription_id": null},
    ]);
    assert_eq!(payments, expected);
}

#[tokio::test]
async fn metadata_that_no_json_tree_holds_is_stored_and_imported() {
    let (project, dodo) = Project::with_dodo().await;
    for (who, odd) in [("raw", r#""$serde_json::private::RawValue":"x""#), ("vast", r#""n":1e400"#)] {
        let event = Event::subscription("active", who).with(json!({"metadata": {"odd": 0, "supabase_user_id": who}}));
        send(project.service.signed("/webhook", &event.id, event.body.to_string().replace(r#""odd":0"#, odd)))
            .await
            .ok();
        assert_eq!(project.tier(who).await, "pro");
        assert_eq!(project.db.count(&format!("subscriptions where metadata @> '{{{odd}}}'")).await, 1);
    }
    project.replay_all().await;

    let nested = (0..70).fold(json!(1), |inner, _| json!([inner]));
    let raw = json!({"metadata": {"$serde_json::private::RawValue": "x", "supabase_user_id": "raw"}});
    let subscription = |who| Event::subscription("active", who);
    dodo.knows([
        subscription("deep").with(json!({"metadata": {"a": nested}})),
        subscription("raw").with(raw),
        subscription("vast"),
    ]);
    let report = project.command(&["sync", "--json"]).await.failed_with("not every object").json();
    assert_eq!(report["counts"]["subscriptions"], json!({"added": 0, "corrected": 1, "unchanged": 1, "failed": 1}));
}

#[tokio::test]
async fn text_that_postgres_refuses_is_replaced() {
    let project = Project::start().await;
    let event = Event::subscription("active", "a").by("a");
    let body = event.body.to_string().replace("Buyer a", r"nul \u0000, half \ud83d, whole \ud83d\ude00");
    send(project.service.signed("/webhook", &event.id, body)).await.ok();
    assert_eq!(project.db.value("select name from customers").await, "nul \u{fffd}, half \u{fffd}, whole 😀");
}

#[tokio::test]
async fn ids_stay_text_in_every_query() {
    let project = Project::start().await;
    for id in [r#"a,b)"\"#, "auth0|1 &x=eq.y#%00", "NULL", "{é}'; --", "*"] {
        let mut event = Event::subscription("active", id).by(id);
        event.id = id.into();
        project.deliver(&event).await.ok();

        assert_eq!(project.account(id).await["subscription"]["subscription_id"], format!("sub_{id}"));
        assert_eq!(project.get("/me/subscriptions", id).await.ok()["items"].as_array().unwrap().len(), 1, "{id}");
        assert_eq!(project.command(&["replay", "--json", id]).await.ok().json()["applied"], 1);
    }
}
