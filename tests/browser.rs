//! The demo page, CORS and `/docs` in headless Chromium. A plain `cargo test` leaves this out:
//! run `cargo test --test browser`, with `chromedriver` on PATH or named in `CHROMEDRIVER_BIN`.

mod support;

use std::{env, path::PathBuf};

use fantoccini::{Client, ClientBuilder, Locator};
use hyper_util::client::legacy::connect::HttpConnector;
use nix::unistd::geteuid;
use poem::{endpoint::make_sync, web::Html};
use serde_json::{Value, json};
use support::{
    database::scratch,
    service::{Ran, Service, dev_settings, saved_by_dev, send},
    stack::{
        binaries::on_path,
        process::{Tethered, free_port},
    },
    until,
};
use tempfile::TempDir;

const CHROMIUM_FLAGS: [&str; 11] = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--lang=en-US",
    "--window-size=1024,768",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    // Chromium exits when this pipe closes, so it cannot outlive a failed test.
    "--remote-debugging-pipe",
];

/// A `dev`, and a browser to visit it with.
struct Visit {
    browser: Client,
    dev: Service,
    _driver: Tethered,
    dir: TempDir,
}

impl Visit {
    async fn start(more: &[(&'static str, String)]) -> Self {
        let dir = scratch();
        let dev = Service::start(&["dev"], &[&dev_settings(dir.path()), more].concat()).await;

        let program = env::var_os("CHROMEDRIVER_BIN").map(PathBuf::from).or_else(|| on_path("chromedriver").next());
        let program = program.expect("install Chromium and its chromedriver, or set CHROMEDRIVER_BIN");
        let port = free_port().unwrap();
        let mut command = Tethered::command(&program, "KILL");
        command.arg(format!("--port={port}")).env("PATH", env::var_os("PATH").unwrap_or_default());
        command.envs([("HOME", dir.path()), ("TMPDIR", dir.path())]);
        let mut driver = Tethered::spawn(&mut command, &dir.path().join("chromedriver.log")).unwrap();
        let url = format!("http://127.0.0.1:{port}");
        let is_ready = || async { support::http().get(format!("{url}/status")).send().await.is_ok() };
        driver.until_ready("chromedriver", is_ready).await.unwrap();

        // As root, Chromium starts only without its sandbox.
        let flags = Vec::from_iter(CHROMIUM_FLAGS.into_iter().chain(geteuid().is_root().then_some("--no-sandbox")));
        let options = [("goog:chromeOptions".to_owned(), json!({"args": flags}))].into_iter().collect();
        let browser = ClientBuilder::new(HttpConnector::new()).capabilities(options).connect(&url).await.unwrap();
        Self { browser, dev, _driver: driver, dir }
    }

    async fn open_account(&self) {
        let has_prices = async || send(self.dev.get("/plans")).await.ok()["packs"][0]["price"].is_number();
        until("the prices are in", has_prices).await;
        self.browser.goto(&format!("{}/demo", self.dev.url)).await.unwrap();
        self.settle().await;
    }

    async fn click(&self, button: &str) {
        let button = self.browser.find(Locator::Id(button)).await.unwrap();
        assert!(button.is_enabled().await.unwrap());
        button.click().await.unwrap();
        self.settle().await;
    }

    /// Follows a button to one of the simulator's pages, submits a form there, and comes back.
    async fn leave_and_submit(&self, button: &str, label: &str) {
        self.browser.find(Locator::Id(button)).await.unwrap().click().await.unwrap();
        let labelled = format!("//form[@method='post']/button[.='{label}']");
        let submit = self.browser.wait().for_element(Locator::XPath(&labelled)).await.unwrap();
        assert!(self.text("aside").await.contains("simulated"));
        submit.click().await.unwrap();
        self.settle().await;
    }

    async fn settle(&self) {
        until("the page is idle", async || self.texts("body[aria-busy=false]").await.len() == 1).await;
        assert_eq!(self.text("#error").await, "");
    }

    /// What a person sees in each match: nothing, if it is hidden.
    async fn texts(&self, selector: &str) -> Vec<String> {
        let mut texts = Vec::new();
        for element in self.browser.find_all(Locator::Css(selector)).await.unwrap() {
            texts.push(element.text().await.unwrap());
        }
        texts
    }

    async fn text(&self, selector: &str) -> String {
        self.texts(selector).await.remove(0)
    }

    async fn plan(&self) -> [String; 2] {
        [self.text("#tier").await, self.text("#status").await]
    }

    /// `[status, body]`, or `"blocked"` if the browser withholds the answer from the page.
    async fn fetch(&self, path: &str, options: Value) -> Value {
        let script = "return fetch(arguments[0], arguments[1])
            .then(async (response) => [response.status, await response.json()], () => 'blocked')";
        self.browser.execute(script, vec![format!("{}{path}", self.dev.url).into(), options]).await.unwrap()
    }

    async fn bearer(&self) -> String {
        format!("Bearer {}", send(self.dev.get("/demo/session")).await.ok()["access_token"].as_str().unwrap())
    }
}

/// An app's page, on an origin of its own.
async fn another_origin() -> String {
    support::serve(make_sync(|_| Html("<!doctype html><title>An app</title>"))).await
}

#[tokio::test]
async fn the_account_page_walks_a_subscription_and_a_pack_from_start_to_end() {
    let visit = Visit::start(&[]).await;
    visit.open_account().await;
    assert_eq!(visit.plan().await, ["Hobby", ""]);
    assert_eq!(visit.texts(".price").await, ["$19.00 / month", "$299.00 once", "$49.00 / month"]);

    visit.leave_and_submit("buy-pdt_pro", "Decline the card").await;
    assert_eq!(visit.plan().await, ["Hobby", ""]);
    visit.leave_and_submit("buy-pdt_pro", "Pay $22.80").await;
    assert_eq!(visit.plan().await, ["Pro", "active"]);
    assert!(visit.text("#renewal").await.starts_with("Renews on "));
    let told = "return document.getElementById('changes').textContent";
    let is_listed =
        async || visit.browser.execute(told, Vec::new()).await.unwrap().to_string().contains("tier.changed to pro");
    until("the page lists the changes", is_listed).await;
    assert!(visit.dev.logged("change").iter().any(|line| line["type"] == "tier.changed"));
    visit.click("spend-generations").await;
    assert_eq!(visit.text(".left").await, "90");

    visit.click("upgrade-pdt_team").await;
    assert_eq!(visit.text("#quote").await, "Team starts now, and $36.00 is charged to your card.");
    visit.click("confirm").await;
    assert_eq!((visit.plan().await, visit.text(".left").await), (["Team", "active"].map(String::from), "490".into()));
    visit.click("downgrade-pdt_pro").await;
    assert!(visit.text("#quote").await.ends_with("Nothing is charged now."));
    visit.click("confirm").await;
    assert!(visit.text("#renewal").await.starts_with("Changes to Pro on "));
    visit.click("keep").await;

    visit.click("fail").await;
    assert_eq!(visit.plan().await, ["Team", "on hold"]);
    assert!(visit.text("#trouble").await.contains("payment failed"));
    assert!(visit.texts("#sent li").await.contains(&"200 subscription.on_hold".into()));
    visit.leave_and_submit("card", "Save the card").await;
    assert_eq!(visit.text("#trouble").await, "");
    assert_eq!(visit.texts("#payments .badge").await, ["succeeded", "failed", "succeeded", "succeeded", "failed"]);

    visit.leave_and_submit("buy-pdt_credits", "Pay $10.80").await;
    assert_eq!(visit.text(".left").await, "700");
    visit.click("refund").await;
    assert_eq!([visit.text(".left").await, visit.text("#payments .badge").await], ["500", "full refund"]);

    for (button, outlook) in [
        ("cancel", "Access ends on "),
        ("resume", "Renews on "),
        ("renew", "Renews on "),
        ("cancel", "Access ends on "),
    ] {
        visit.click(button).await;
        assert!(visit.text("#renewal").await.starts_with(outlook), "{button}");
    }
    visit.click("renew").await;
    assert_eq!(visit.plan().await, ["Hobby", ""]);
}

#[tokio::test]
async fn the_account_page_shows_stored_text_as_text() {
    let visit = Visit::start(&[]).await;
    let database = saved_by_dev(visit.dir.path(), "DEV_DATABASE_URL");
    let (db, connection) = tokio_postgres::connect(&database, tokio_postgres::NoTls).await.unwrap();
    tokio::spawn(connection);
    Ran::of(&["send", "payment.succeeded"], &dev_settings(visit.dir.path())).await.ok();
    let markup = r#"update payments set card_network = '<b>VISA</b>'; update tiers set features = '{"<b>": "</b>"}'"#;
    db.batch_execute(markup).await.unwrap();

    visit.open_account().await;
    assert_eq!(visit.text("#payments td:nth-child(2)").await, "<b>VISA</b> 4242");
    assert_eq!(visit.text(".offer li:last-child").await, r#""</b>" <b>"#);
}

#[tokio::test]
async fn a_page_on_another_origin_reads_the_api_and_its_errors() {
    let visit = Visit::start(&[]).await;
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
    let visit = Visit::start(&[("CORS_ORIGINS", listed.clone())]).await;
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
    let visit = Visit::start(&[]).await;
    visit.browser.goto(&format!("{}/docs", visit.dev.url)).await.unwrap();
    until("the routes show", async || !visit.texts("[data-path='/me/subscription']").await.is_empty()).await;

    let elsewhere = "return performance.getEntriesByType('resource').map((entry) => entry.name)
        .filter((url) => !url.startsWith(location.origin))";
    assert_eq!(visit.browser.execute(elsewhere, Vec::new()).await.unwrap(), json!([]));
}
