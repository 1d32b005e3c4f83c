//! A running `console`, and a client that has its cookie.

use std::{fs, path::Path, time::Instant};

use reqwest::{RequestBuilder, redirect::Policy};
use tempfile::TempDir;

use super::{database::scratch, service::BINARY, stack::process::Tethered, until};

pub struct Console {
    pub url: String,
    pub cookie: String,
    pub http: reqwest::Client,
    _process: Option<(Tethered, TempDir)>,
}

impl Console {
    pub async fn start(settings: &[(&str, String)]) -> Self {
        let (dir, mut command) = (scratch(), Tethered::command(Path::new(BINARY), "KILL"));
        let log = dir.path().join("log");
        let process =
            Tethered::spawn(command.args(["console", "--port", "0"]).current_dir(&dir).envs(settings.to_vec()), &log)
                .unwrap();
        let link = || {
            fs::read_to_string(&log)
                .unwrap()
                .split_whitespace()
                .find(|word| word.starts_with("http"))
                .map(str::to_owned)
        };
        until("it prints its link", async || link().is_some()).await;
        Self { _process: Some((process, dir)), ..Self::at(&link().unwrap()).await }
    }

    pub async fn at(link: &str) -> Self {
        let http = reqwest::Client::builder().no_proxy().tls_certs_only([]).redirect(Policy::none()).build().unwrap();
        let reply = http.get(link).send().await.unwrap();
        let cookie = reply.headers()["set-cookie"].to_str().unwrap().split(';').next().unwrap().to_owned();
        Self { url: link.split("/?").next().unwrap().into(), cookie, http, _process: None }
    }

    pub fn request(&self, path: &str) -> RequestBuilder {
        self.http.get(format!("{}{path}", self.url)).header("cookie", &self.cookie)
    }

    pub fn form(&self, path: &str, body: &str) -> RequestBuilder {
        self.http.post(format!("{}{path}", self.url)).header("cookie", &self.cookie).body(body.to_owned())
    }

    /// The page's HTML, once every part of it is there and was loaded after this call began.
    pub async fn page(&self, path: &str) -> String {
        let (began, mut html) = (Instant::now(), String::new());
        until(path, async || {
            let waited = began.elapsed().as_secs();
            let reply = self.request(path).send().await.unwrap();
            assert_eq!(reply.status(), 200, "{path}: {}", reply.text().await.unwrap());
            let is_loading = reply.headers().contains_key("refresh");
            html = reply.text().await.unwrap();
            let mut ages =
                html.split(">As of ").skip(1).map(|rest| rest.split(' ').next().unwrap().parse::<u64>().unwrap());
            !is_loading && ages.all(|age| age < waited)
        })
        .await;
        html
    }

    /// Sends a form, and gives the page that it leads to.
    pub async fn post(&self, path: &str, body: &str) -> String {
        let reply = self.form(path, body).header("origin", &self.url).send().await.unwrap();
        match reply.headers().get("location") {
            Some(onward) => self.page(onward.to_str().unwrap()).await,
            None => reply.text().await.unwrap(),
        }
    }
}
