//! The console, empty and with the sample.

use fantoccini::Locator;
use serde_json::json;

use crate::{
    support::{service::saved_by_dev, until},
    visit::Visit,
};

/// Waits until the page has reloaded itself with all of its parts.
async fn open(visit: &Visit, url: &str) {
    visit.browser.goto(url).await.unwrap();
    let is_whole = |html: String| html.contains("</main>") && !html.contains("aria-busy");
    until(url, async || visit.browser.source().await.is_ok_and(is_whole)).await;
}

/// Opens the link, and gives the console's address.
async fn enter(visit: &Visit) -> String {
    let link = saved_by_dev(visit.dir.path(), "DEV_CONSOLE_URL");
    open(visit, &link).await;
    link.split("/?").next().unwrap().into()
}

async fn inspect_each(visit: &Visit, url: &str, prefix: &str, pages: &[(&str, &str)]) {
    for (name, path) in pages {
        open(visit, &format!("{url}{path}")).await;
        for (width, scheme) in [(1200, "light"), (390, "dark")] {
            visit.resize(width).await;
            visit.prefer(scheme).await;
            visit.inspect(&format!("{prefix}-{name}-{width}")).await;
        }
    }
}

#[tokio::test]
async fn an_empty_console_says_what_to_do() {
    let visit = Visit::start(&[], json!([])).await;
    let url = enter(&visit).await;
    assert!(visit.text("main").await.contains("dev --sample"));
    inspect_each(
        &visit,
        &url,
        "empty",
        &[("overview", "/"), ("users", "/users"), ("attention", "/attention"), ("missing", "/nowhere")],
    )
    .await;
}

#[tokio::test]
async fn support_finds_a_user_and_grants_a_tier() {
    let visit = Visit::with_flags(&["--sample"], &[], json!([])).await;
    until("the sample is in", async || visit.dev.output().contains("Console")).await;
    let url = enter(&visit).await;
    visit.browser.goto(&format!("{url}/users")).await.unwrap();
    visit.find("[name=q]").await.send_keys("Jade.design\n").await.unwrap();
    visit.browser.wait().for_element(Locator::XPath("//tbody[count(tr)=1]//a")).await.unwrap().click().await.unwrap();
    let grant = visit.browser.wait().for_element(Locator::XPath("//button[.='Grant']")).await.unwrap();
    visit.find("[name=tier]").await.select_by_value("team").await.unwrap();
    grant.click().await.unwrap();
    let said = visit.browser.wait().for_element(Locator::Css("[role=status]")).await.unwrap().text().await.unwrap();
    assert!(said.starts_with("Granted team"), "{said}");

    let user = visit.browser.current_url().await.unwrap().path().to_owned();
    open(&visit, &format!("{url}/attention")).await;
    let link = visit.find("#unowned .button").await.attr("href").await.unwrap().unwrap();
    let link = format!("{link}&user={}", user.trim_start_matches("/users/"));
    let pages = [
        ("overview", "/"),
        ("year", "/?days=365"),
        ("users", "/users"),
        ("user", &user),
        ("attention", "/attention"),
        ("link", &link),
    ];
    inspect_each(&visit, &url, "console", &pages).await;
}
