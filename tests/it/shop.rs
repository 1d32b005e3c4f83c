//! Checkout, refresh and the portal.

use crate::prelude::*;

const ROUTES: [&str; 3] = ["/me/checkout", "/me/subscription/refresh", "/me/portal"];

fn pro() -> Value {
    json!({"product_id": "pdt_pro"})
}

/// The customer to whom a reply's checkout is pinned.
fn buyer(dodo: &Dodo, reply: &Value) -> Value {
    dodo.get("checkouts", reply["checkout_url"].as_str().unwrap().rsplit('/').next())["customer"]["customer_id"].take()
}

async fn customer_of(project: &Project, user: &str) -> Value {
    project.db.value(&format!("select dodo_customer_id from users where supabase_user_id = '{user}'")).await
}

#[tokio::test]
async fn without_an_api_key_they_answer_501_naming_it() {
    let project = Project::start().await;
    for path in ROUTES {
        assert_eq!(send(project.service.post(path).json(&pro())).await.status, 401);
        let reply = project.post(path, "a", pro()).await;
        assert_eq!((reply.error(), reply.message()), ((501, "not_configured"), "DODO_PAYMENTS_API_KEY is not set"));
    }
}

#[tokio::test]
async fn checkout_creates_a_customer_of_the_users_own_and_pins_it() {
    let (project, dodo) = Project::with_dodo().await;
    // Someone else's, with the same e-mail address.
    dodo.knows([Event::subscription("active", "a")]);
    let order = json!({"product_id": "pdt_pro", "quantity": 3, "return_url": "https://app.example.com/done?x=1", "user_id": "b"});
    let reply = project.post("/me/checkout", "a", order).await.ok();

    let created = dodo.all("customers")[1]["customer_id"].take();
    assert_eq!([buyer(&dodo, &reply), customer_of(&project, "a").await], [created.clone(), created.clone()]);
    let session = json!({
        "product_cart": [{"product_id": "pdt_pro", "quantity": 3}], "customer": {"customer_id": created},
        "metadata": {"supabase_user_id": "a"}, "return_url": "https://app.example.com/done?x=1",
    });
    assert_eq!(dodo.calls("POST /checkouts")[0].body, session);

    project.post("/me/checkout", "a", pro()).await.ok();
    assert_eq!(dodo.calls("POST /checkouts")[1].body["return_url"], "https://app.example.com/");
    assert_eq!((dodo.calls("POST /customers").len(), dodo.calls("GET /customers").len()), (1, 0));
}

#[tokio::test]
async fn checkout_takes_a_way_back_and_discount_codes() {
    let (project, dodo) = Project::with_dodo().await;
    let order = |url, code| json!({"product_id": "pdt_pro", "cancel_url": url, "discount_codes": [code]});
    let pricing = "https://app.example.com/pricing";
    assert_eq!(
        project.post("/me/checkout", "a", order("https://evil.example", "HALF")).await.error(),
        (422, "invalid_return_url")
    );
    assert_eq!(project.post("/me/checkout", "a", order(pricing, "TYPO")).await.error(), (409, "invalid_discount_code"));
    project.buy("a", order(pricing, "HALF")).await;
    assert_eq!(
        json!([dodo.all("checkouts")[0]["cancel_url"], dodo.all("payments")[0]["total_amount"]]),
        json!([pricing, 1140])
    );
}

#[tokio::test]
async fn the_customers_address_follows_the_login_unless_it_was_always_another() {
    let (project, dodo) = Project::with_dodo().await;
    dodo.knows([Event::subscription("expired", "accounts")]);
    project.db.link("b", "cus_accounts").await;
    for (path, email, age, expected) in [
        ("/me/checkout", "first@example.com", 50, "first@example.com"),
        ("/me/portal", "second@example.com", 40, "second@example.com"),
        ("/me/portal", "first@example.com", 50, "second@example.com"),
        ("/me/checkout", "third@example.com", 30, "third@example.com"),
    ] {
        for (user, expected) in [("a", expected), ("b", "accounts@example.com")] {
            let mut claims = project.claims(user);
            (claims["email"], claims["iat"]) =
                (email.into(), (claims["exp"].as_i64().unwrap() - HOUR - age * 60).into());
            send(project.service.post(path).bearer_auth(project.key.sign(&claims)).json(&pro())).await.ok();
            assert_eq!(dodo.get("customers", customer_of(&project, user).await)["email"], expected, "{user} {email}");
        }
    }
}

#[tokio::test]
async fn an_address_that_was_chosen_stays_even_if_it_is_the_old_login() {
    let (project, dodo) = Project::with_dodo().await;
    project.post("/me/checkout", "a", pro()).await.ok();
    let mut claims = project.claims("a");
    claims["email"] = "new@example.com".into();
    for path in ["/me/billing-email", "/me/portal"] {
        let request = project.service.post(path).bearer_auth(project.key.sign(&claims));
        send(request.json(&json!({"email": "a@example.com"}))).await.ok();
    }
    assert_eq!(dodo.get("customers", customer_of(&project, "a").await)["email"], "a@example.com");
}

#[tokio::test]
async fn a_double_click_creates_one_customer() {
    let (project, dodo) = Project::with_dodo().await;
    project.db.link("a", "").await;
    for reply in join_all((0..5).map(|_| project.post("/me/checkout", "a", pro()))).await {
        assert_eq!(buyer(&dodo, &reply.ok()), customer_of(&project, "a").await);
    }
    assert_eq!(dodo.calls("POST /customers").len(), 1);
}

#[tokio::test]
async fn two_instances_that_race_agree_on_one_customer() {
    let (project, dodo) = Project::with_dodo().await;
    let (other, gate) = (project.instance(&[]).await, Gate::shut());
    dodo.state().hold = Some(("POST /customers", gate.clone()));
    let clicks =
        [&project.service, &other].map(|it| send(it.post("/me/checkout").bearer_auth(project.token("a")).json(&pro())));
    let (replies, ()) = tokio::join!(join_all(clicks), async {
        gate.reached().await;
        gate.reached().await;
        gate.open();
    });

    let linked = customer_of(&project, "a").await;
    for reply in replies {
        assert_eq!(buyer(&dodo, &reply.ok()), linked);
    }
}

#[tokio::test]
async fn a_checkout_that_should_not_happen_never_reaches_dodo() {
    let (project, dodo) = Project::with_dodo().await;
    project.apply([Event::subscription("active", "a").by("a"), Event::purchase("pdt_team", "a").by("a")]).await;
    for (status, ago) in [("on_hold", HOUR), ("paused", HOUR), ("past_due", 60 * DAY)] {
        project.apply([Event::subscription(status, status).by(status).at(-ago)]).await;
    }
    let returning_to = |url: &str| json!({"product_id": "pdt_pro", "return_url": url});
    for (user, order, refusal) in [
        ("a", pro(), (409, "already_owned")),
        ("a", json!({"product_id": "pdt_team"}), (409, "already_owned")),
        ("on_hold", pro(), (409, "subscription_on_hold")),
        ("past_due", pro(), (409, "subscription_on_hold")),
        ("paused", pro(), (409, "subscription_paused")),
        ("b", json!({"product_id": "pdt_unmapped"}), (422, "unknown_product")),
        ("b", json!({"product_id": "pdt_pro\u{0}x"}), (422, "unknown_product")),
        ("b", json!({"product_id": "é".repeat(5000)}), (422, "unknown_product")),
        ("b", returning_to("https://app.example.com.evil.example/"), (422, "invalid_return_url")),
        ("b", returning_to("https://app.example.com@evil.example/"), (422, "invalid_return_url")),
        ("b", returning_to("http://app.example.com/"), (422, "invalid_return_url")),
        ("b", returning_to("blob:https://app.example.com/1"), (422, "invalid_return_url")),
        ("b", returning_to("//evil.example"), (422, "invalid_return_url")),
        ("b", json!({"product_id": "pdt_pro", "quantity": 0}), (400, "bad_request")),
        ("b", json!({}), (400, "bad_request")),
    ] {
        assert_eq!(project.post("/me/checkout", user, order.clone()).await.error(), refusal, "{order}");
    }
    for (claim, value, refusal) in
        [("is_anonymous", json!(true), (403, "anonymous_user")), ("email", json!(""), (422, "email_required"))]
    {
        let mut claims = project.claims("b");
        claims[claim] = value;
        let request = project.service.post("/me/checkout").bearer_auth(project.key.sign(&claims));
        assert_eq!(send(request.json(&pro())).await.error(), refusal);
    }
    // The sweep may ask about the subscription whose grace is long over.
    assert_eq!(dodo.count(|call| call.route != "GET /subscriptions/sub_past_due"), 0);
}

#[tokio::test]
async fn a_failure_at_dodo_is_a_502_and_links_nothing_halfway() {
    let (project, dodo) = Project::with_dodo().await;
    dodo.fail(|_| Some(500));
    assert_eq!(project.post("/me/checkout", "a", pro()).await.error(), (502, "dodo_failed"));
    assert_eq!(project.db.count("users").await, 0);

    dodo.fail(|call| (call.route != "POST /customers").then_some(400));
    for path in ROUTES {
        let reply = project.post(path, "a", pro()).await;
        assert_eq!((reply.error(), reply.message()), ((502, "dodo_failed"), "Dodo answered 400 Bad Request (REFUSED)"));
    }
    dodo.recover();
    assert_eq!(
        buyer(&dodo, &project.post("/me/checkout", "a", pro()).await.ok()),
        dodo.all("customers")[0]["customer_id"]
    );
}

#[tokio::test]
async fn a_customer_that_dodo_does_not_know_is_replaced_once_it_takes_the_checkout() {
    let (project, dodo) = Project::with_dodo().await;
    project.db.link("a", "cus_a").await;
    project
        .apply([
            Event::subscription("active", "a"),
            Event::payment("succeeded", "a"),
            Event::purchase("pdt_pro", "a").with(json!({"payment_id": "pay_2"})),
        ])
        .await;
    assert_eq!(project.post("/me/portal", "a", json!({})).await.error(), (404, "no_customer"));

    let team = || project.post("/me/checkout", "a", json!({"product_id": "pdt_team"}));
    dodo.fail(|call| (call.route == "POST /checkouts").then_some(404));
    assert_eq!((team().await.status, customer_of(&project, "a").await), (502, json!("cus_a")));
    dodo.recover();
    team().await.ok();
    assert_eq!(
        customer_of(&project, "a").await,
        dodo.calls("POST /checkouts").pop().unwrap().body["customer"]["customer_id"]
    );
    assert_ne!(customer_of(&project, "a").await, "cus_a");

    project.apply([Event::subscription("renewed", "a").at(HOUR)]).await;
    assert_eq!((project.tier("a").await, project.db.count("payments where user_id = 'a'").await), (json!("pro"), 2));
}

#[tokio::test]
async fn the_portal_is_for_the_users_own_linked_customer() {
    let (project, dodo) = Project::with_dodo().await;
    let bought_for_b = Event::subscription("active", "a").by("b");
    dodo.knows([bought_for_b.clone()]);
    project.apply([bought_for_b]).await;
    project.db.link("a", "cus_a").await;

    let portal = project.post("/me/portal", "a", json!({})).await.ok();
    submit_form(&portal["portal_url"], 0).await;
    assert_eq!(dodo.get("subscriptions", "sub_a")["cancel_at_next_billing_date"], true);
    assert_eq!(project.post("/me/portal", "b", json!({"customer_id": "cus_a"})).await.error(), (404, "no_customer"));
}

#[tokio::test]
async fn refresh_beats_the_webhook_which_then_changes_nothing() {
    let (project, dodo) = Project::with_dodo().await;
    project.db.link("a", "cus_a").await;
    project.db.link("b", "cus_b").await;
    dodo.knows([Event::subscription("active", "a"), Event::purchase("pdt_team", "b")]);

    let account = project.post("/me/subscription/refresh", "a", json!({})).await.ok();
    assert_eq!((&account["tier"], &account), (&json!("pro"), &project.account("a").await));
    assert_eq!(project.db.count("payments").await, 0, "only this user's purchases");
    project.apply([Event::subscription("pending", "a")]).await;
    assert_eq!(project.tier("a").await, "pro");

    assert_eq!(project.post("/me/subscription/refresh", "b", json!({})).await.ok()["tier"], "team");
    assert_eq!(project.post("/me/subscription/refresh", "stranger", json!({})).await.ok()["tier"], "hobby");
}

#[tokio::test]
async fn refresh_also_fetches_what_was_bought_through_a_plain_link() {
    let (project, dodo) = Project::with_dodo().await;
    project.apply(["known", "unknown"].map(|who| Event::subscription("pending", who).by("a"))).await;
    dodo.knows([Event::subscription("active", "known")]);
    assert_eq!(project.post("/me/subscription/refresh", "a", json!({})).await.ok()["tier"], "pro");
}

#[tokio::test]
async fn each_user_gets_a_burst_and_then_429() {
    let (project, _dodo) = Project::with_dodo().await;
    for path in ROUTES {
        let replies = join_all((0..20).map(|_| project.post(path, "a", pro()))).await;
        let limited: Vec<_> = replies.iter().filter(|reply| reply.status != 200).collect();
        assert!((1..=10).contains(&limited.len()), "{path}");
        assert!(
            limited
                .iter()
                .all(|reply| reply.error() == (429, "rate_limited") && reply.headers.contains_key("retry-after"))
        );
        project.post(path, "b", pro()).await.ok();
    }
}

#[tokio::test]
async fn an_ordinary_refusal_of_dodos_has_a_code_of_its_own() {
    let (project, dodo) = Project::with_dodo().await;
    let team = dodo.get("products", "pdt_team");
    dodo.put("products", crate::support::simulator::objects::with(team, json!({"archived": true})));
    for (price, order, refusal) in [
        (json!({}), json!({"product_id": "pdt_pro", "discount_codes": ["USED"]}), (409, "invalid_discount_code")),
        (json!({}), json!({"product_id": "pdt_team"}), (422, "unknown_product")),
        (
            json!({"type": "usage_based_price"}),
            json!({"product_id": "pdt_pro", "quantity": 2}),
            (422, "invalid_quantity"),
        ),
        (json!({"price": 10}), pro(), (422, "amount_too_small")),
    ] {
        crate::simulator::reprice(&dodo, "pdt_pro", price);
        assert_eq!(project.post("/me/checkout", "a", order).await.error(), refusal);
    }
}

#[tokio::test]
async fn checkout_takes_an_address_only_from_a_user_whose_token_has_none() {
    let (project, dodo) = Project::with_dodo().await;
    for (user, claim, given, status) in
        [("a", "a@example.com", "x@example.com", 200), ("b", "", "no address", 422), ("b", "", "y@example.com", 200)]
    {
        let mut claims = project.claims(user);
        claims["email"] = claim.into();
        let request = project.service.post("/me/checkout").bearer_auth(project.key.sign(&claims));
        assert_eq!(send(request.json(&json!({"product_id": "pdt_pro", "email": given}))).await.status, status);
    }
    assert_eq!(Vec::from_iter(dodo.all("customers").iter().map(|it| &it["email"])), ["a@example.com", "y@example.com"]);
}

#[tokio::test]
async fn checkout_passes_on_what_dodo_takes_and_logs_the_rest_at_a_limited_rate() {
    let (project, dodo) = Project::with_dodo().await;
    let sent = async |user, fields| {
        project.post("/me/checkout", user, crate::support::simulator::objects::with(pro(), fields)).await.ok();
        let session = dodo.all("checkouts").pop().unwrap();
        json!([session["metadata"], session["billing_currency"]])
    };
    let metadata = json!({"ref": "blog", "seats": 2, "supabase_user_id": "b", "deep": {}, "long": "x".repeat(501)});
    let kept = json!({"ref": "blog", "seats": 2, "supabase_user_id": "a"});
    assert_eq!(sent("a", json!({"metadata": metadata, "billing_currency": "eur"})).await, json!([kept, "EUR"]));
    let refused = json!({"metadata": "text", "billing_currency": "XXX", "line\nbreak": 1});
    assert_eq!(sent("b", refused).await, json!([{"supabase_user_id": "b"}, null]));
    let many = Value::from_iter((0..60).map(|n| (n.to_string(), n)));
    assert_eq!(sent("c", json!({"metadata": many})).await[0].as_object().unwrap().len(), 50);

    join_all((0..30).map(|_| project.post("/me/subscription/cancel", "d", json!({"typo": 1})))).await;
    let log = project.service.output();
    for named in
        ["metadata.deep, metadata.long, metadata.supabase_user_id", r"line\nbreak, metadata", "billing_currency"]
    {
        assert!(log.contains(named), "{named}: {log}");
    }
    assert!(log.matches("dropped fields").count() < 20, "{log}");
}
