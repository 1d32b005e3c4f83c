//! `doctor`: checks everything that the service depends on. Each finding names its remedy.

mod database;
mod dodo;

use anyhow::ensure;
use secrecy::ExposeSecret;
use serde::Serialize;
use serde_json::json;

use super::{
    Project,
    output::{Output, printable, progress},
};
use crate::{
    auth::jwks,
    settings::{Settings, Source},
};

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Level {
    Ok,
    Warning,
    Error,
}

#[derive(Serialize)]
struct Finding {
    level: Level,
    /// A stable name.
    check: String,
    message: String,
    remedy: Option<String>,
}

impl Finding {
    fn ok(check: &str, message: impl ToString) -> Self {
        Self { level: Level::Ok, check: check.into(), message: message.to_string(), remedy: None }
    }

    fn warning(check: &str, message: impl ToString, remedy: impl ToString) -> Self {
        Self { level: Level::Warning, remedy: Some(remedy.to_string()), ..Self::ok(check, message) }
    }

    fn error(check: &str, message: impl ToString, remedy: impl ToString) -> Self {
        Self { level: Level::Error, ..Self::warning(check, message, remedy) }
    }

    fn text(&self) -> String {
        let level = ["ok", "warning", "ERROR"][self.level as usize];
        let remedy = self.remedy.as_ref().map(|remedy| format!("\n{:28}→ {}", "", printable(remedy)));
        format!("{level:8} {:18} {}{}", self.check, printable(&self.message), remedy.unwrap_or_default())
    }
}

pub async fn run(source: &Source, output: Output) -> anyhow::Result<()> {
    let findings = match Settings::parse(source) {
        Ok(settings) => {
            let (project, progress) = (Project::new(settings)?, progress("Checking"));
            let (database, tokens, endpoint) =
                tokio::join!(database::check(&project), tokens(&project), dodo::check(&project));
            drop(progress);
            [settings_in_use(&project.settings), database, vec![tokens], endpoint].into_iter().flatten().collect()
        }
        Err(problems) => {
            let remedy = "Correct it in the environment or .env; the other checks wait for that";
            Vec::from_iter(problems.0.iter().map(|problem| Finding::error("settings", problem, remedy)))
        }
    };

    let is_healthy = findings.iter().all(|finding| finding.level != Level::Error);
    output.show(&json!({"ok": is_healthy, "findings": findings}), || {
        findings.iter().map(Finding::text).collect::<Vec<_>>().join("\n")
    })?;
    ensure!(is_healthy, "some checks failed");
    Ok(())
}

fn settings_in_use(settings: &Settings) -> Vec<Finding> {
    let kind =
        if settings.service_key.expose_secret().starts_with("sb_") { "a secret key" } else { "a service_role JWT" };
    let mut findings =
        vec![Finding::ok("settings", "All are well-formed"), Finding::ok("key", format!("It is {kind}"))];
    if settings.webhook_secrets.is_empty() {
        let remedy = "Register the endpoint in Dodo's dashboard, and set this to its signing secret";
        findings.push(Finding::error(
            "webhook_secret",
            "DODO_PAYMENTS_WEBHOOK_KEY is not set, so webhooks get 503",
            remedy,
        ));
    }
    if settings.dodo.is_some() && settings.app_url.is_none() {
        findings.push(Finding::warning(
            "app_url",
            "APP_URL is not set, so checkout cannot return",
            "Set it to your app's address",
        ));
    }
    findings
}

async fn tokens(Project { settings, http, .. }: &Project) -> Finding {
    let Some(url) = &settings.tokens.jwks_url else {
        return Finding::ok("jwks", "There is none; tokens must be HS256");
    };
    let has_secret = settings.tokens.secret.is_some();
    match jwks::fetch(http, url).await.map(|keys| keys.len()) {
        Ok(0) if has_secret => Finding::ok("jwks", "It has no keys; tokens must be HS256"),
        Ok(0) => Finding::error(
            "jwks",
            format!("{url} has no signing keys, so no token can be verified"),
            "Set SUPABASE_JWT_SECRET to the project's legacy JWT secret, or move the project to signing keys",
        ),
        Ok(count) => Finding::ok("jwks", format!("Signing keys: {count}")),
        Err(cause) => {
            Finding::error("jwks", format!("Cannot fetch {url}: {cause}"), "Check SUPABASE_URL or SUPABASE_JWKS_URL")
        }
    }
}
