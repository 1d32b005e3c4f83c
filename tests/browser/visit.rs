//! Driving the browser. A selector looks in the page and inside both elements.

use std::{env, fs, path::PathBuf};

use fantoccini::{Client, ClientBuilder, Locator, elements::Element, error::CmdError, wd::WebDriverCompatibleCommand};
use hyper_util::client::legacy::connect::HttpConnector;
use nix::unistd::geteuid;
use reqwest::Method;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::{
    self,
    database::scratch,
    service::{Service, dev_settings, saved_by_dev, send},
    stack::{
        binaries::{cache_dir, on_path},
        npm::Package,
        process::{Tethered, free_port},
    },
    until,
};

const ALL: &str =
    "const all = (selector) => [document, ...[...document.querySelectorAll('*')].flatMap((it) => it.shadowRoot ?? [])]
    .flatMap((root) => [...root.querySelectorAll(selector)]);";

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

/// Chromium drops a command that arrives just as the page is left.
fn is_navigating(error: &CmdError) -> bool {
    matches!(error, CmdError::NotW3C(why) if why == "aborted by navigation")
}

/// A command of Chromium's own, for what WebDriver cannot set.
#[derive(Debug)]
struct Emulate(&'static str, Value);

impl WebDriverCompatibleCommand for Emulate {
    fn endpoint(&self, base: &url::Url, session: Option<&str>) -> Result<url::Url, url::ParseError> {
        base.join(&format!("session/{}/goog/cdp/execute", session.unwrap()))
    }

    fn method_and_body(&self, _: &url::Url) -> (Method, Option<String>) {
        (Method::POST, Some(json!({"cmd": format!("Emulation.{}", self.0), "params": self.1}).to_string()))
    }
}

const AXE: Package = Package {
    prefix: "axe-core",
    version: "4.14.1",
    checksums: &[("", "FHfa+lmNjQZfJz1q8wKqIDwC6DExcHt/pkjNQb09a3NPjCKg2rhu5qb2S4r76ASyFNNtuFooJpZe37OgudVGtQ==")],
    otherwise: "",
};

/// A `dev`, and a browser to visit it with.
pub struct Visit {
    pub browser: Client,
    pub dev: Service,
    _driver: Tethered,
    pub dir: TempDir,
}

impl Visit {
    /// `products` is for `--products`.
    pub async fn start(more: &[(&'static str, String)], products: Value) -> Self {
        Self::with_flags(&[], more, products).await
    }

    pub async fn with_flags(flags: &[&str], more: &[(&'static str, String)], products: Value) -> Self {
        let dir = scratch();
        let file = dir.path().join("products.json");
        fs::write(&file, products.to_string()).unwrap();
        let dev = Service::start(
            &[&["dev", "--products", file.to_str().unwrap()], flags].concat(),
            &[&dev_settings(dir.path()), more].concat(),
        )
        .await;
        let has_prices = async || send(dev.get("/plans")).await.ok()["packs"][0]["price"].is_number();
        until("the prices are in", has_prices).await;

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

    pub async fn open(&self, url: &str) {
        self.browser.goto(url).await.unwrap();
        self.settle().await;
    }

    pub async fn run(&self, script: &str) -> Value {
        self.browser.execute(&format!("{ALL}{script}"), Vec::new()).await.unwrap()
    }

    pub async fn sql(&self, statements: &str) {
        let database = saved_by_dev(self.dir.path(), "DEV_DATABASE_URL");
        let (db, connection) = tokio_postgres::connect(&database, tokio_postgres::NoTls).await.unwrap();
        tokio::spawn(connection);
        db.batch_execute(statements).await.unwrap();
    }

    pub async fn find(&self, selector: &str) -> Element {
        let found = self.run(&format!("return all({})[0]", json!(selector))).await;
        let id = found.as_object().and_then(|it| it.values().next()?.as_str()).expect(selector);
        Element::from_element_id(self.browser.clone(), id.to_owned().into())
    }

    pub async fn click(&self, selector: &str) {
        self.find(selector).await.click().await.unwrap();
        self.settle().await;
    }

    /// Follows a button to one of the simulator's pages, submits a form there, and comes back.
    pub async fn leave_and_submit(&self, selector: &str, label: &str) {
        self.find(selector).await.click().await.unwrap();
        let labelled = format!("//form[@method='post']/button[.='{label}']");
        let submit = loop {
            match self.browser.wait().for_element(Locator::XPath(&labelled)).await {
                Err(error) if is_navigating(&error) => {}
                found => break found.unwrap(),
            }
        };
        assert!(self.text("aside").await.contains("simulated"));
        submit.click().await.unwrap();
        self.settle().await;
    }

    /// Until the elements are drawn, and either idle or asking something.
    pub async fn settle(&self) {
        let is_idle = "return all('dialog[open] #confirm:enabled').length > 0 || all('#body').length > 0 && all('[aria-busy=true]').length === 0";
        until("the page is idle", async || match self.browser.execute(&format!("{ALL}{is_idle}"), Vec::new()).await {
            Err(error) if is_navigating(&error) => false,
            answer => answer.unwrap() == true,
        })
        .await;
        assert_eq!(self.texts("[role=alert]").await.concat(), "");
    }

    pub async fn texts(&self, selector: &str) -> Vec<String> {
        serde_json::from_value(self.run(&format!("return all({}).map((it) => it.innerText)", json!(selector))).await)
            .unwrap()
    }

    pub async fn text(&self, selector: &str) -> String {
        self.texts(selector).await.into_iter().next().unwrap_or_default()
    }

    /// Makes the window this wide, and as high as the page.
    pub async fn resize(&self, width: u32) {
        let mut height = json!(600);
        for _ in 0..2 {
            let size = json!({"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false});
            self.browser.issue_cmd(Emulate("setDeviceMetricsOverride", size)).await.unwrap();
            height = self.run("return document.documentElement.scrollHeight").await;
        }
    }

    /// `light` or `dark`.
    pub async fn prefer(&self, scheme: &str) {
        let media = json!({"features": [{"name": "prefers-color-scheme", "value": scheme}]});
        self.browser.issue_cmd(Emulate("setEmulatedMedia", media)).await.unwrap();
        self.run("return new Promise((drawn) => setTimeout(() => requestAnimationFrame(drawn), 100))").await;
    }

    /// Nothing is wider than the window, and axe-core finds nothing. With `SCREENSHOT_DIR` it saves a picture too.
    pub async fn inspect(&self, name: &str) {
        if let Some(dir) = env::var_os("SCREENSHOT_DIR") {
            fs::write(PathBuf::from(dir).join(format!("{name}.png")), self.browser.screenshot().await.unwrap())
                .unwrap();
        }
        assert_eq!(self.run("return document.documentElement.scrollWidth <= innerWidth").await, true, "{name}");
        let axe =
            fs::read_to_string(AXE.fetch(&cache_dir(|name| env::var(name).ok()).unwrap()).unwrap().join("axe.min.js"))
                .unwrap();
        let faults = "return axe.run().then(({ violations }) => violations.flatMap(({ id, nodes }) => nodes.map((it) => `${id}: ${it.target} ${it.failureSummary}`)))";
        assert_eq!(self.browser.execute(&format!("{axe}\n{faults}"), Vec::new()).await.unwrap(), json!([]), "{name}");
    }

    /// `[status, body]`, or `"blocked"` if the browser withholds the answer from the page.
    pub async fn fetch(&self, path: &str, options: Value) -> Value {
        let script = "return fetch(arguments[0], arguments[1])
            .then(async (response) => [response.status, await response.json()], () => 'blocked')";
        self.browser.execute(script, vec![format!("{}{path}", self.dev.url).into(), options]).await.unwrap()
    }

    /// Its token has no e-mail address.
    pub fn session_by_phone(&self) -> Value {
        let claims = json!({"sub": "phone", "role": "authenticated", "aud": "authenticated", "exp": u32::MAX});
        let key =
            jsonwebtoken::EncodingKey::from_secret(saved_by_dev(self.dir.path(), "SUPABASE_JWT_SECRET").as_bytes())
                .unwrap();
        json!({"user": {"id": "phone"}, "access_token": jsonwebtoken::encode(&Default::default(), &claims, &key).unwrap()})
    }

    pub async fn bearer(&self) -> String {
        format!("Bearer {}", send(self.dev.get("/demo/session")).await.ok()["access_token"].as_str().unwrap())
    }
}
