//! Cancel, resume and a new card, and who may ask for each.

use crate::prelude::*;

/// The user `a` has bought `product`, and the events have arrived. Later ones wait in Dodo's outbox.
pub async fn subscribed(product: &str) -> (Project, Dodo, Value) {
    let (project, dodo) = Project::with_dodo().await;
    project.buy("a", json!({"product_id": product})).await;
    project.apply(dodo.take_events()).await;
    let id = project.account("a").await["subscription"]["subscription_id"].take();
    (project, dodo, id)
}

pub async fn manage(project: &Project, action: &str, body: Value) -> Reply {
    project.post(&format!("/me/subscription/{action}"), "a", body).await
}

#[tokio::test]
async fn cancel_and_resume_are_right_at_once_and_older_webhooks_undo_neither() {
    let (project, dodo, id) = subscribed("pdt_pro").await;
    for _ in 0..2 {
        let account = manage(&project, "cancel", json!({"feedback": "too_expensive", "comment": "Sorry"})).await.ok();
        let subscription = &account["subscription"];
        assert_eq!(json!([account["tier"], subscription["will_renew"]]), json!(["pro", false]));
        assert_eq!(subscription["access_ends_at"], subscription["next_billing_date"]);
    }
    let at_dodo = dodo.get("subscriptions", id);
    assert_eq!([&at_dodo["cancellation_feedback"], &at_dodo["cancellation_comment"]], ["too_expensive", "Sorry"]);
    assert_eq!(manage(&project, "cancel", json!({"feedback": "boring"})).await.error(), (400, "bad_request"));

    let of_the_cancel = dodo.take_events();
    let without_a_body = || send(project.service.post("/me/subscription/resume").bearer_auth(project.token("a")));
    let account = without_a_body().await.ok();
    assert_eq!((&account["subscription"]["will_renew"], &account), (&json!(true), &without_a_body().await.ok()));
    project.apply(of_the_cancel).await;
    assert_eq!(project.account("a").await, account);
    assert_eq!(dodo.count(|call| call.route.starts_with("PATCH /subscriptions")), 2);
}

#[tokio::test]
async fn a_hold_is_cancelled_at_once_also_when_the_mirror_is_behind_or_the_answer_is_lost() {
    let (project, dodo, id) = subscribed("pdt_pro").await;
    dodo.simulator.change(|world| world.renew(&id, false)).unwrap();
    dodo.state().lose_reply = Some("PATCH");
    for _ in 0..2 {
        let account = manage(&project, "cancel", json!({})).await.ok();
        assert_eq!(json!([account["tier"], account["subscription"]]), json!(["hobby", null]));
    }
    assert_eq!(manage(&project, "resume", json!({})).await.error(), (404, "no_subscription"));
    for action in ["resume", "payment-method", "change"] {
        let reply = manage(&project, action, json!({"subscription_id": id, "product_id": "pdt_team"})).await;
        assert_eq!(reply.error(), (409, "subscription_inactive"), "{action}");
    }
}

#[tokio::test]
async fn a_new_card_settles_a_hold() {
    let (project, dodo, id) = subscribed("pdt_pro").await;
    dodo.simulator.change(|world| world.renew(&id, false)).unwrap();
    dodo.send_events_to(&project.service).await;
    assert_eq!(project.account("a").await["subscription"]["needs_payment"], true);
    assert_eq!(
        manage(&project, "change", json!({"product_id": "pdt_team"})).await.error(),
        (409, "subscription_on_hold")
    );

    let foreign = manage(&project, "payment-method", json!({"return_url": "https://evil.example"})).await;
    assert_eq!(foreign.error(), (422, "invalid_return_url"));
    let page = manage(&project, "payment-method", json!({"return_url": "https://app.example.com/card"})).await.ok();
    assert_eq!(submit_form(&page["payment_url"], 0).await, "https://app.example.com/card");
    assert_eq!(project.account("a").await["subscription"]["status"], "active");
}

#[tokio::test]
async fn a_stranger_may_do_nothing_and_the_owner_of_a_gift_only_cancel() {
    let (project, dodo) = Project::with_dodo().await;
    let gift = Event::subscription("active", "giver").by("a");
    dodo.knows([gift.clone()]);
    project.apply([gift]).await;
    project.db.link("giver", "cus_giver").await;
    project.db.link("a", "cus_a").await;

    for action in ["cancel", "resume", "preview", "change", "payment-method"] {
        for (user, id) in [("giver", json!("sub_giver")), ("giver", Value::Null), ("a", json!("sub_giver\u{0}x"))] {
            let body = json!({"subscription_id": id, "product_id": "pdt_team"});
            let reply = project.post(&format!("/me/subscription/{action}"), user, body).await;
            assert_eq!(reply.error(), (404, "no_subscription"), "{action} {user} {id}");
        }
        if action != "cancel" {
            assert_eq!(manage(&project, action, json!({"product_id": "pdt_team"})).await.error(), (404, "no_customer"));
        }
    }
    assert_eq!(dodo.state().calls.len(), 0);
    assert_eq!(manage(&project, "cancel", json!({})).await.ok()["subscription"]["cancel_at_next_billing_date"], true);
}

#[tokio::test]
async fn the_routes_and_the_database_agree_on_what_is_a_hold_and_what_has_ended() {
    let (project, dodo) = Project::with_dodo().await;
    for status in ["pending", "active", "past_due", "on_hold", "paused", "cancelled", "failed", "expired", "new"] {
        let event = Event::subscription(status, status);
        project.db.link(status, &format!("cus_{status}")).await;
        dodo.knows([event.clone()]);
        project.apply([event]).await;
        let body = json!({"subscription_id": format!("sub_{status}"), "product_id": "pdt_team"});
        for (kind, action, code) in
            [("hold", "preview", "subscription_on_hold"), ("ended", "resume", "subscription_inactive")]
        {
            let reply = project.post(&format!("/me/subscription/{action}"), status, body.clone()).await;
            let is_listed = project.db.value(&format!("'{status}' = any (dodo_internal.statuses('{kind}'))")).await;
            assert_eq!(is_listed, reply.error().1 == code, "{status} {kind}");
        }
    }
}
