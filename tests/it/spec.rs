//! The OpenAPI spec and its page.

use crate::{prelude::*, support::service::SPEC};

#[tokio::test]
async fn the_committed_spec_is_the_printed_and_the_served_one() {
    let (committed, project) = (include_str!("../../openapi/openapi.json"), Project::start().await);
    let printed = Ran::of(&["openapi"], &[]).await.ok().stdout;
    assert!(printed == committed, "the spec has drifted; run `cargo run -- openapi > openapi/openapi.json`");
    assert!(project.service.get("/openapi.json").send().await.unwrap().text().await.unwrap() == committed);
}

#[tokio::test]
async fn every_field_is_required_and_what_can_be_null_is_nullable() {
    let project = Project::start().await;
    let least = json!({"subscription_id": "sub_a", "payment_id": "pay_a", "product_id": "pdt_pro", "customer": {"customer_id": "cus_a"}});
    project
        .apply(["subscription.active", "payment.succeeded"].map(|name| Event::new(name, least.clone()).by("a")))
        .await;

    for (schema, object) in [
        ("Account", project.account("b").await),
        ("Subscription", project.account("a").await["subscription"].take()),
        ("Payment", project.get("/me/payments", "a").await.ok()["items"][0].take()),
    ] {
        let properties = SPEC["components"]["schemas"][schema]["properties"].as_object().unwrap();
        assert!(properties.keys().eq(object.as_object().unwrap().keys()), "{schema}");
        assert_eq!(SPEC["components"]["schemas"][schema]["required"].as_array().unwrap().len(), properties.len());
        for (name, property) in properties {
            assert!(!object[name].is_null() || property["nullable"] == true, "{schema}.{name}");
        }
    }
}

#[tokio::test]
async fn unknown_routes_and_methods_answer_in_json_and_serve_has_no_demo() {
    let project = Project::start().await;
    for path in ["/nowhere", "/demo", "/demo/session", "/simulated/checkout/1", "/products"] {
        assert_eq!(send(project.service.get(path)).await.error(), (404, "not_found"));
    }
    let service = &project.service;
    for (request, allowed) in [
        (service.post("/plans"), "GET"),
        (service.post("/docs"), "GET"),
        (service.get("/me/portal"), "POST"),
        (service.get("/api/webhook"), "POST"),
    ] {
        let reply = send(request).await;
        assert_eq!(reply.error(), (405, "method_not_allowed"));
        assert_eq!(reply.headers["allow"], allowed);
    }
    assert_eq!(send(project.service.get("/docs")).await.headers["content-type"], "text/html; charset=utf-8");
}
