//! `GET /me/payments/{payment_id}/invoice`.

use crate::prelude::*;

#[tokio::test]
async fn only_the_payer_gets_the_pdf() {
    let (project, dodo) = Project::with_dodo().await;
    project.db.link("a", "cus_a").await;
    let link = json!({"invoice_url": "https://example.com/invoice"});
    let paid = |id: &str, event: Event| event.with(link.clone()).with(json!({"payment_id": id}));
    let events = [
        paid("own", Event::purchase("pdt_pro", "a")),
        paid("gift", Event::purchase("pdt_pro", "a").by("friend")),
        paid("failed", Event::payment("failed", "a")),
    ];
    project.apply(events.clone()).await;
    dodo.knows(events);

    let request = project.service.get("/me/payments/own/invoice").bearer_auth(project.token("a"));
    let reply = request.send().await.unwrap();
    assert_eq!(reply.headers()["content-type"], "application/pdf");
    assert!(reply.text().await.unwrap().starts_with("%PDF"));
    for (user, id, code) in [
        ("friend", "own", "no_invoice"),
        ("friend", "gift", "no_customer"),
        ("a", "gift", "no_invoice"),
        ("a", "failed", "no_invoice"),
        ("a", "..%2F..%2Fcustomers", "no_invoice"),
        ("a", "own%00", "no_invoice"),
    ] {
        assert_eq!(project.get(&format!("/me/payments/{id}/invoice"), user).await.error(), (404, code), "{user} {id}");
    }
    let gift = project.get("/me/payments", "friend").await.ok()["items"][0].take();
    assert_eq!(json!([gift["has_invoice"], gift["invoice_url"]]), json!([false, null]));
}
