//! CORS, and what the service's own pages load.

use poem::{endpoint::make_sync, web::Html};
use serde_json::{Value, json};

use crate::{
    support::{self, until},
    visit::Visit,
};

/// An app's page, on an origin of its own.
async fn another_origin() -> String {
    support::serve(make_sync(|_| Html("<!doctype html><title>An app</title>"))).await
}

#[tokio::test]
async fn a_page_on_another_origin_reads_the_api_and_its_errors() {
    let visit = Visit::start(&[], json!([])).await;
    let bearer = visit.bearer().await;
    visit.browser.goto(&another_origin().await).await.unwrap();

    let account = visit.fetch("/me/subscription", json!({"headers": {"Authorization": bearer}})).await;
    assert_eq!(json!([account[0], account[1]["tier"]]), json!([200, "hobby"]));
    let refusal = visit.fetch("/me/subscription", json!({"headers": {"Authorization": "Bearer stale"}})).await;
    assert_eq!(json!([refusal[0], refusal[1]["code"]]), json!([401, "invalid_token"]));

    let post = |body: Value| json!({"method": "POST", "headers": {"Authorization": bearer, "Content-Type": "application/json"}, "body": body.to_string()});
    let checkout = visit.fetch("/me/checkout", post(json!({"product_id": "pdt_pro"}))).await;
    assert_eq!(json!([checkout[0], checkout[1]["checkout_url"].is_string()]), json!([200, true]));

    assert_eq!(visit.fetch("/demo/session", json!({})).await, "blocked");
    for path in ["/demo/events", "/demo/spend", "/demo/simulator/renew"] {
        assert_eq!(visit.fetch(path, post(json!({"type": "subscription.active"}))).await, "blocked");
    }
}

#[tokio::test]
async fn only_listed_origins_and_the_services_own_pages_get_in() {
    let (listed, unlisted) = (another_origin().await, another_origin().await);
    let visit = Visit::start(&[("CORS_ORIGINS", listed.clone())], json!([])).await;
    let bearer = visit.bearer().await;
    let status_from = async |page: &str| {
        visit.browser.goto(page).await.unwrap();
        let answer = visit.fetch("/me/portal", json!({"method": "POST", "headers": {"Authorization": bearer}})).await;
        answer.get(0).unwrap_or(&answer).clone()
    };
    assert_eq!(status_from(&listed).await, 404);
    assert_eq!(status_from(&unlisted).await, "blocked");
    assert_eq!(status_from(&format!("{}/docs", visit.dev.url)).await, 404);
}

#[tokio::test]
async fn the_docs_list_the_routes_and_load_nothing_from_elsewhere() {
    let visit = Visit::start(&[], json!([])).await;
    visit.browser.goto(&format!("{}/docs", visit.dev.url)).await.unwrap();
    until("the routes show", async || !visit.texts("[data-path='/me/subscription']").await.is_empty()).await;

    let elsewhere = "return performance.getEntriesByType('resource').map((entry) => entry.name)
        .filter((url) => !url.startsWith(location.origin))";
    assert_eq!(visit.browser.execute(elsewhere, Vec::new()).await.unwrap(), json!([]));
}
