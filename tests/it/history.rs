//! `/me/subscriptions` and `/me/payments`.

use crate::prelude::*;

#[tokio::test]
async fn history_is_the_users_own_newest_first_and_paged() {
    let project = Project::start().await;
    for (who, user, day) in [("2", "a", -2), ("1", "a", -1), ("3", "a", -3), ("other", "b", 0)] {
        let events = [Event::subscription("expired", who), Event::payment("succeeded", who)];
        project.apply(events.map(|event| event.by(user).with(json!({"created_at": at(day * DAY)})))).await;
    }
    for path in ["/me/subscriptions", "/me/payments"] {
        let page = async |query| {
            let page = project.get(&format!("{path}?{query}"), "a").await.ok();
            let ids: Vec<_> = page["items"].as_array().unwrap().iter().map(|item| &item["subscription_id"]).collect();
            json!([ids, page["next_offset"]])
        };
        assert_eq!(page("user_id=b").await, json!([["sub_1", "sub_2", "sub_3"], null]));
        assert_eq!(page("limit=2").await, json!([["sub_1", "sub_2"], 2]));
        assert_eq!(page("limit=1&offset=2").await, json!([["sub_3"], null]));
        assert_eq!(page("offset=2147483647").await, json!([[], null]));
        for query in ["limit=0", "limit=101", "limit=many", "offset=-1"] {
            let reply = project.get(&format!("{path}?{query}"), "a").await;
            assert_eq!(reply.error(), (400, "bad_request"));
            assert!(reply.message().contains(query.split('=').next().unwrap()), "{reply:?}");
        }
    }
}

#[tokio::test]
async fn a_payment_shows_its_refunds_and_dispute() {
    let project = Project::start().await;
    let part = Event::refund("succeeded", "a").with(json!({"is_partial": true, "amount": 500}));
    let rupees = Event::refund("succeeded", "a")
        .with(json!({"refund_id": "ref_2", "is_partial": true, "amount": 40_000, "currency": "INR"}));
    project.apply([Event::purchase("pdt_pro", "a").by("a"), part, rupees, Event::dispute("won", "a")]).await;
    let expected = json!({
        "payment_id": "pay_a", "status": "succeeded", "subscription_id": null, "product_ids": ["pdt_pro"],
        "total_amount": 1800, "tax": 300, "currency": "EUR", "created_at": at(-10 * DAY), "invoice_url": null, "has_invoice": false,
        "payment_method": "card", "payment_method_type": null, "card_network": "VISA", "card_last_four": "1881",
        "refund_status": "partial", "refunded_amount": 500, "dispute_status": "dispute_won",
    });
    assert_eq!(project.get("/me/payments", "a").await.ok()["items"], json!([expected]));
}
