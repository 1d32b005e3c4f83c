//! `doctor`: checks everything that the service depends on. Each finding names its remedy.

mod database;
mod dodo;

pub use database::check_database;
use secrecy::ExposeSecret;
use serde::Serialize;

use super::Project;
use crate::{auth::jwks, settings::Settings, store::health::Person};

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    Ok,
    Warning,
    Error,
}

#[derive(Clone, Serialize)]
pub struct Finding {
    pub level: Level,
    /// A stable name.
    pub check: String,
    pub message: String,
    pub remedy: Option<String>,
    /// Some of the users whom it is about.
    #[serde(skip)]
    pub people: Vec<Person>,
}

impl Finding {
    fn ok(check: &str, message: impl ToString) -> Self {
        Self { level: Level::Ok, check: check.into(), message: message.to_string(), remedy: None, people: Vec::new() }
    }

    fn warning(check: &str, message: impl ToString, remedy: impl ToString) -> Self {
        Self { level: Level::Warning, remedy: Some(remedy.to_string()), ..Self::ok(check, message) }
    }

    pub fn error(check: &str, message: impl ToString, remedy: impl ToString) -> Self {
        Self { level: Level::Error, ..Self::warning(check, message, remedy) }
    }
}

pub async fn examine(project: &Project) -> Vec<Finding> {
    let (database, tokens, endpoint) = tokio::join!(database::check(project), tokens(project), dodo::check(project));
    [settings_in_use(&project.settings), database, vec![tokens], endpoint].into_iter().flatten().collect()
}

fn settings_in_use(settings: &Settings) -> Vec<Finding> {
    let kind =
        if settings.service_key.expose_secret().starts_with("sb_") { "a secret key" } else { "a service_role JWT" };
    let mut findings = vec![
        Finding::ok("version", concat!("This is dodo-supabase ", env!("CARGO_PKG_VERSION"))),
        Finding::ok("settings", "All are well-formed"),
        Finding::ok("key", format!("It is {kind}")),
    ];
    if settings.webhook_secrets.is_empty() {
        let remedy = "`setup --url https://your-service` registers the endpoint, and prints the signing secret to set";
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
            "Set APP_URL to your app's URL, such as https://example.com",
        ));
    }
    findings
}

async fn tokens(Project { settings, http, .. }: &Project) -> Finding {
    let Some(url) = &settings.tokens.jwks_url else {
        return Finding::ok("jwks", "No JWKS URL is set, so tokens must be signed with the JWT secret (HS256)");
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
