//! Dodo's rate limit, and the permissions of its keys.

use crate::prelude::*;

#[tokio::test]
async fn refreshes_on_two_instances_leave_room_for_checkout_and_the_portal() {
    let dodo = Dodo::start().await;
    let project = Project::with(&[dodo.settings(), vec![("DODO_CALLS_A_MINUTE", "".into())]].concat()).await;
    let instances = [&project.service, &project.instance(&[]).await];
    project.db.run("insert into users select 'u' || n, 'cus_' || n from generate_series(0, 89) n").await;

    let refresh =
        |n: usize| send(instances[n % 2].post("/me/subscription/refresh").bearer_auth(project.token(&format!("u{n}"))));
    let mut served = 0;
    for wave in 0..6 {
        for reply in join_all((wave * 15..wave * 15 + 15).map(refresh)).await {
            assert!(reply.status == 200 || reply.error() == (503, "dodo_busy"), "{reply:?}");
            served += usize::from(reply.status == 200);
        }
    }
    // 70% of 240, at four calls each: a short page ends each list.
    assert!((30..=42).contains(&served), "{served}");
    assert_eq!(dodo.count(|call| call.query.contains_key("customer_id")), served * 4);

    for user in ["x", "y", "z"] {
        project.post("/me/checkout", user, json!({"product_id": "pdt_pro"})).await.ok();
        project.post("/me/portal", user, json!({})).await.ok();
    }
}

#[tokio::test]
async fn dodos_429_becomes_a_503_with_its_wait() {
    let (project, dodo) = Project::with_dodo().await;
    dodo.fail(|_| Some(429));
    let reply = project.post("/me/checkout", "a", json!({"product_id": "pdt_pro"})).await;
    assert_eq!((reply.error(), reply.headers["retry-after"].as_bytes()), ((503, "dodo_busy"), b"1".as_slice()));
}

#[tokio::test]
async fn the_log_and_doctor_name_the_permission_that_a_key_lacks() {
    let (project, dodo) = Project::with_dodo().await;
    dodo.fail(|call| match call.route.as_str() {
        "POST /checkouts" => Some(401),
        "GET /refunds" | "GET /webhooks" => Some(403),
        _ => None,
    });
    assert_eq!(project.post("/me/checkout", "a", json!({"product_id": "pdt_pro"})).await.error(), (502, "dodo_failed"));
    assert!(
        project
            .service
            .output()
            .contains("is wrong, as the other mode's is, or lacks write permission for Checkout Sessions")
    );
    let report = project.command(&["doctor"]).await.ok().stdout;
    let lacking = "read permission for Refunds, write permission for Checkout Sessions, read permission for Webhooks";
    assert!(report.contains(lacking), "{report}");
    project.command(&["sync"]).await.failed_with("lacks read permission for Refunds");
}

#[tokio::test]
async fn a_business_that_is_not_live_is_not_blamed_on_the_key() {
    let (project, dodo) = Project::with_dodo().await;
    dodo.simulator.change(|world| world.quirks.barred_as = Some("MERCHANT_NOT_LIVE".into()));
    let reply = project.post("/me/checkout", "a", json!({"product_id": "pdt_pro"})).await;
    for said in [reply.message(), &project.command(&["doctor"]).await.stdout] {
        assert!(said.contains("MERCHANT_NOT_LIVE") && !said.contains("lacks"), "{said}");
    }
}

#[tokio::test]
async fn a_blocked_customer_is_not_blamed_on_the_key_and_a_busy_code_is_not_called_invalid() {
    let (project, dodo) = Project::with_dodo().await;
    let order = json!({"product_id": "pdt_pro", "discount_codes": ["BUSY"]});
    assert_eq!(project.post("/me/checkout", "a", order.clone()).await.error(), (503, "dodo_busy"));
    dodo.simulator.change(|world| world.quirks.barred_as = Some("CUSTOMER_BLOCKED".into()));
    assert_eq!(
        project.post("/me/checkout", "a", order).await.message(),
        "Dodo answered 403 Forbidden (CUSTOMER_BLOCKED)"
    );
}
