//! The real binary, running.

use std::{
    fs,
    path::{Path, PathBuf},
    sync::LazyLock,
};

use chrono::Utc;
use nix::{sys::signal, unistd::Pid};
use reqwest::{RequestBuilder, header::HeaderMap};
use serde_json::Value;
use tempfile::TempDir;

use super::{
    database::{BINARIES, scratch},
    events::{Event, SECRET, signed_headers},
    stack::process::Tethered,
    until,
};

pub const BINARY: &str = env!("CARGO_BIN_EXE_dodo-supabase");
pub static SPEC: LazyLock<Value> =
    LazyLock::new(|| serde_json::from_str(include_str!("../../openapi/openapi.json")).unwrap());

pub struct Service {
    pub url: String,
    pub process: Tethered,
    pub http: reqwest::Client,
    log: PathBuf,
    _dir: TempDir,
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Value,
}

impl Reply {
    /// The body of a reply that must be a 200.
    #[track_caller]
    pub fn ok(self) -> Value {
        assert_eq!(self.status, 200, "{}", self.body);
        self.body
    }

    pub fn error(&self) -> (u16, &str) {
        (self.status, self.body["code"].as_str().unwrap_or_default())
    }

    pub fn message(&self) -> &str {
        self.body["error"].as_str().unwrap()
    }
}

/// Also holds every reply of every test to the spec and to the form of errors.
pub async fn try_send(request: RequestBuilder) -> reqwest::Result<Reply> {
    let (http, request) = request.build_split();
    let request = request?;
    let documented = &SPEC["paths"][request.url().path()][request.method().as_str().to_lowercase()]["responses"];
    let response = http.execute(request).await?;
    let (status, headers) = (response.status().as_u16(), response.headers().clone());
    let body: Value = serde_json::from_slice(&response.bytes().await?).unwrap_or_default();

    let code = body["code"].as_str().map_or(String::new(), |code| format!("`{code}`"));
    let is_documented = documented[status.to_string()]["description"].as_str().is_some_and(|it| it.contains(&code));
    assert!(documented.is_null() || is_documented, "the spec lacks {status}: {body}");
    assert!(status < 400 || body["error"].is_string() && body["code"].is_string(), "{status} {body}");
    assert!(status != 503 || headers.contains_key("retry-after"));
    Ok(Reply { status, headers, body })
}

pub async fn send(request: RequestBuilder) -> Reply {
    try_send(request).await.unwrap()
}

impl Service {
    /// Runs `serve` or `dev` on a free port, with these settings and no others.
    pub async fn start(args: &[&str], settings: &[(&str, String)]) -> Self {
        let dir = scratch();
        let log = dir.path().join("log");
        let mut command = Tethered::command(Path::new(BINARY), "KILL");
        command.args(args).current_dir(&dir).envs([("HOST", "127.0.0.1"), ("PORT", "0"), ("LOG_FORMAT", "json")]);
        let process = Tethered::spawn(command.envs(settings.iter().cloned()), &log).unwrap();

        let mut service = Self { url: String::new(), process, http: super::http(), log, _dir: dir };
        until("the service listens", async || {
            assert!(!service.process.has_exited(), "{}", service.output());
            !service.logged("listening").is_empty()
        })
        .await;
        service.url = format!("http://{}", service.logged("listening")[0]["address"].as_str().unwrap());
        service
    }

    /// Both stdout and stderr.
    pub fn output(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    /// The log lines with this message.
    pub fn logged(&self, message: &str) -> Vec<Value> {
        let output = self.output();
        output
            .lines()
            .filter_map(|line| serde_json::from_str(line).ok())
            .filter(|line: &Value| line["message"] == message)
            .collect()
    }

    /// It needs METRICS_PORT.
    pub async fn metrics(&self) -> String {
        let url = format!("http://{}/metrics", self.logged("listening")[0]["metrics_address"].as_str().unwrap());
        self.http.get(url).send().await.unwrap().text().await.unwrap()
    }

    pub fn signal(&self, signal: signal::Signal) {
        signal::kill(Pid::from_raw(self.process.child.id() as i32), signal).unwrap();
    }

    pub fn get(&self, path: &str) -> RequestBuilder {
        self.http.get(format!("{}{path}", self.url))
    }

    pub fn post(&self, path: &str) -> RequestBuilder {
        self.http.post(format!("{}{path}", self.url))
    }

    pub fn signed(&self, path: &str, id: &str, body: impl Into<Vec<u8>>) -> RequestBuilder {
        let body = body.into();
        let headers = signed_headers(SECRET, id, Utc::now().timestamp(), &body);
        headers
            .into_iter()
            .fold(self.post(path), |request, (name, value)| request.header(name, value.as_bytes()))
            .body(body)
    }

    pub fn delivery(&self, event: &Event) -> RequestBuilder {
        self.signed("/webhook", &event.id, event.body.to_string())
    }
}

/// For a `dev` that keeps its data in `dir` and uses the binaries that the tests found.
pub fn dev_settings(dir: &Path) -> Vec<(&'static str, String)> {
    let paths = [("DEV_DATA_DIR", dir), ("POSTGRES_BIN", &BINARIES.postgres), ("POSTGREST_BIN", &BINARIES.postgrest)];
    paths.map(|(name, path)| (name, path.display().to_string())).into()
}

/// A setting that the `dev` in `dir` runs with.
pub fn saved_by_dev(dir: &Path, name: &str) -> String {
    let saved = fs::read_to_string(dir.join("dev.env")).unwrap();
    saved.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix('=')).expect(name).to_owned()
}

/// A command that ran to its end.
pub struct Ran {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Ran {
    pub async fn of(args: &[&str], settings: &[(&str, String)]) -> Self {
        Self::in_dir(scratch().path(), args, settings).await
    }

    pub async fn in_dir(dir: &Path, args: &[&str], settings: &[(&str, String)]) -> Self {
        let mut command = tokio::process::Command::new(BINARY);
        command.args(args).env_clear().envs(settings.iter().cloned()).current_dir(dir).kill_on_drop(true);
        let output = command.output().await.unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Self { code: output.status.code().unwrap(), stdout: text(output.stdout), stderr: text(output.stderr) }
    }

    #[track_caller]
    pub fn ok(self) -> Self {
        assert_eq!(self.code, 0, "{}{}", self.stdout, self.stderr);
        self
    }

    /// It must have failed, with these words.
    #[track_caller]
    pub fn failed_with(self, words: &str) -> Self {
        assert!(self.code != 0 && self.stderr.contains(words), "{} {}{}", self.code, self.stdout, self.stderr);
        self
    }

    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap()
    }
}
