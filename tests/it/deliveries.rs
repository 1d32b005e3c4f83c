//! How a delivery is answered, and what the log keeps of it.

use chrono::Utc;

use crate::{
    prelude::*,
    support::{
        events::{SECRET, signed_headers},
        tokens::api_key,
    },
};

#[tokio::test]
async fn a_delivery_on_any_path_is_visible_to_the_next_read() {
    let project = Project::start().await;
    let paths =
        ["/webhook", "/", "/api/webhook", "/functions/v1/webhook", "/functions/v1/dodo-webhook", "/webhook/?a=b"];
    for (n, path) in paths.into_iter().enumerate() {
        let user = format!("user{n}");
        let event = Event::subscription("active", &user).by(&user);
        let reply = send(project.service.signed(path, &event.id, event.body.to_string())).await.ok();

        let logged = project.db.row(&format!("select * from webhook_events where webhook_id = '{}'", event.id)).await;
        assert_eq!(reply, json!({"success": true, "event_type": "subscription.active", "event_id": logged["id"]}));
        assert_eq!(
            (&logged["processed"], &logged["attempts"], &logged["data"]),
            (&json!(true), &json!(1), &event.data())
        );
        assert_eq!(project.tier(&user).await, "pro");
        assert_eq!(project.db.current_subscription(&user).await, format!("sub_{user}"));
    }
}

#[tokio::test]
async fn a_legacy_key_works_as_well_as_a_secret_key() {
    let project =
        Project::with(&[("SUPABASE_SECRET_KEY", "".into()), ("SUPABASE_SERVICE_ROLE_KEY", api_key("service_role"))])
            .await;
    project.apply([Event::subscription("active", "a").by("a")]).await;
    assert_eq!(project.tier("a").await, "pro");
}

#[tokio::test]
async fn a_processed_event_is_not_applied_again() {
    let project = Project::start().await;
    let event = Event::subscription("active", "a");
    project.deliver(&event).await.ok();
    project.db.run("update subscriptions set quantity = 7").await;

    assert_eq!(project.deliver(&event).await.ok(), json!({"success": true, "message": "Webhook already processed"}));
    assert_eq!(project.db.value("select quantity from subscriptions").await, 7);
}

#[tokio::test]
async fn a_processed_id_changes_nothing_whatever_its_body_and_hides_no_other_event() {
    let project = Project::start().await;
    let first = Event::new("credit.added", json!({}));
    project.apply([first.clone()]).await;
    let reusing = |event: Event| Event { id: first.id.clone(), ..event.at(-1) };
    let mut undated = reusing(Event::subscription("active", "a"));
    undated.body["timestamp"] = Value::Null;
    let unreadable = Event::subscription("active", "a").without("product_id");
    project
        .apply([Event::subscription("active", "a").by("a"), Event::payment("succeeded", "a"), unreadable].map(reusing))
        .await;
    project.apply([reusing(Event::refund("succeeded", "a")), reusing(Event::dispute("lost", "a")), undated]).await;
    for table in ["users", "customers", "subscriptions", "payments", "refunds", "disputes"] {
        assert_eq!(project.db.count(table).await, 0, "{table}");
    }
    assert_eq!(
        project.db.row("select event_type, attempts from webhook_events").await,
        json!({"event_type": "credit.added", "attempts": 1})
    );

    // The last two share a batch, behind the first.
    let gate = project.gateway.hold(Fault::HeldBefore, |call| call.body.contains("cus_ahead"));
    let together = [reusing(Event::subscription("expired", "b")), Event::subscription("active", "b")];
    tokio::join!(project.apply([Event::subscription("active", "ahead")]), async {
        gate.reached().await;
        project.deliver_at_once(&together).await;
        gate.open();
    });
    assert_eq!(
        project.db.row("select status, delivery_id from subscriptions where subscription_id = 'sub_b'").await,
        json!({"status": "active", "delivery_id": null})
    );
}

#[tokio::test]
async fn twenty_copies_at_once_get_twenty_200s_and_one_log_row() {
    let project = Project::start().await;
    let (other, event) = (project.instance(&[]).await, Event::subscription("active", "a").by("a"));
    let copies = (0..20).map(|n| send([&project.service, &other][n % 2].delivery(&event)));
    assert_eq!(join_all(copies).await.iter().map(|reply| reply.status).collect::<Vec<_>>(), [200; 20]);
    assert_eq!(project.db.rows("select processed from webhook_events").await, json!([{"processed": true}]));
    assert_eq!(project.tier("a").await, "pro");
}

#[tokio::test]
async fn only_a_fresh_signature_by_one_of_our_secrets_is_taken() {
    let second = "whsec_c2Vjb25kLXNlY3JldC1kdXJpbmctcm90YXRpb24=";
    let project = Project::with(&[("DODO_PAYMENTS_WEBHOOK_KEY", format!("{SECRET}, {second}"))]).await;
    let (body, now) = (Event::subscription("active", "a").body.to_string(), Utc::now().timestamp());
    let post = async |headers: &[(&str, String)]| {
        let request = headers
            .iter()
            .fold(project.service.post("/webhook"), |request, (name, value)| request.header(*name, value));
        send(request.body(body.clone())).await
    };
    let sign = |secret, sent_at, body: &str| signed_headers(secret, "msg_1", sent_at, body.as_bytes());

    let good = sign(second, now, &body);
    for bad in [
        &sign("whsec_c29tZW9uZS1lbHNl", now, &body)[..],
        &sign(SECRET, now, &format!("{body} ")),
        &sign(SECRET, now - 400, &body),
        &sign(SECRET, now + 400, &body),
        &good[..2],
        &good[1..],
        &[],
    ] {
        assert_eq!(post(bad).await.error(), (401, "invalid_signature"), "{bad:?}");
    }
    assert_eq!(project.db.count("webhook_events").await, 0);
    post(&good).await.ok();
}

#[tokio::test]
async fn without_a_secret_it_starts_warns_and_answers_503() {
    let project = Project::with(&[("DODO_PAYMENTS_WEBHOOK_KEY", "".into())]).await;
    let reply = project.deliver(&Event::subscription("active", "a")).await;
    assert_eq!(reply.error(), (503, "not_configured"));
    assert!(project.service.output().contains("DODO_PAYMENTS_WEBHOOK_KEY is not set, so"));
    assert_eq!(project.tier("a").await, "hobby");
}

#[tokio::test]
async fn a_signed_body_that_is_no_event_gets_400() {
    let project = Project::start().await;
    let beyond_postgres = r#"{"type": "credit.added", "data": {"n": 1e999999}}"#;
    for body in
        ["", "hello", "[]", "null", "{}", r#"{"type": 1, "data": {}}"#, r#"{"type": "a", "data": 1}"#, beyond_postgres]
    {
        assert_eq!(
            send(project.service.signed("/webhook", "msg_1", body)).await.error(),
            (400, "not_an_event"),
            "{body}"
        );
    }
    assert_eq!(project.db.count("webhook_events").await, 0);
}

#[tokio::test]
async fn an_event_that_cannot_be_applied_is_kept_and_names_its_field() {
    let project = Project::start().await;
    let active = || Event::subscription("active", "a");
    for (event, field) in [
        (active().without("subscription_id"), "data.subscription_id"),
        (active().without("customer"), "data.customer.customer_id"),
        (active().with(json!({"next_billing_date": "soon"})), "data.next_billing_date"),
        (Event::payment("succeeded", "a").with(json!({"total_amount": 19.99})), "data.total_amount"),
        (Event::refund("succeeded", "a").with(json!({"payment_id": null})), "data.payment_id"),
    ] {
        for attempts in [1, 2] {
            let reply = project.deliver(&event).await;
            assert_eq!(reply.error(), (422, "cannot_apply"));
            assert!(reply.message().contains(field), "{reply:?}");
            let query = format!(
                "select processed, attempts, error_message from webhook_events where webhook_id = '{}'",
                event.id
            );
            let expected = json!({"processed": false, "attempts": attempts, "error_message": reply.message()});
            assert_eq!(project.db.row(&query).await, expected);
        }
    }
}

#[tokio::test]
async fn other_types_are_only_logged_and_new_names_are_mirrored() {
    let project = Project::start().await;
    let mut renamed = [
        Event::subscription("active", "a"),
        Event::payment("succeeded", "a"),
        Event::refund("succeeded", "a"),
        Event::dispute("opened", "a"),
    ];
    for event in &mut renamed {
        event.body["type"] =
            format!("{}.brand_new", event.body["type"].as_str().unwrap().split('.').next().unwrap()).into();
    }
    project.apply(renamed).await;
    let credit = Event::new("credit.added", json!({"subscription_id": "sub_b", "amount": "5", "customer_id": "cus_b"}));
    let dunning = Event::new("dunning.started", json!({"customer": {"customer_id": "cus_c"}}));
    let invoice = Event::new("invoice.paid", json!({"customer": {"customer_id": "cus_a", "email": null}})).at(0);
    project.apply([credit, dunning, invoice]).await;

    for table in ["subscriptions", "payments", "refunds", "disputes"] {
        assert_eq!(project.db.count(table).await, 1, "{table}");
    }
    assert_eq!(
        project.db.rows("select name, email from customers").await,
        json!([{"name": "Buyer a", "email": "a@example.com"}])
    );
    assert_eq!(project.db.count("webhook_events where processed").await, 7);
}
