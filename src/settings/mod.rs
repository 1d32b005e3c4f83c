//! Settings, checked once at start. Every problem is reported together, with its remedy.

mod source;
mod values;

use std::{
    net::{Ipv4Addr, SocketAddr},
    time::Duration,
};

use secrecy::SecretString;
pub use source::Source;
use tracing::Level;
use tracing_subscriber::filter::Targets;
use url::Url;
use values::Parsed;

use crate::{
    auth::TokenRules,
    dodo::{self, owner_keys::OwnerKeys},
    http::join,
    schema::SchemaName,
};

pub struct Settings {
    pub postgrest_url: Url,
    pub service_key: SecretString,
    pub schema: SchemaName,
    pub tokens: TokenRules,
    pub webhook_secrets: Vec<dodo::signature::Secret>,
    pub owner_keys: OwnerKeys,
    pub dodo: Option<dodo::api::Credentials>,
    /// By `DODO_PAYMENTS_ENVIRONMENT`, with or without an API key.
    pub is_test_mode: bool,
    pub app_url: Option<Url>,
    /// Whether checkout may also return to any origin on loopback. Only `dev` sets it.
    pub returns_to_loopback: bool,
    pub app_webhook: Option<AppWebhook>,
    /// The longest that a write from elsewhere goes unnoticed.
    pub idle_sweep: Duration,
    /// Empty allows any.
    pub cors_origins: Vec<String>,
    pub address: SocketAddr,
    pub metrics_port: Option<u16>,
    pub json_logs: bool,
    pub log_filter: Targets,
}

/// The app's endpoint for notices.
#[derive(Clone)]
pub struct AppWebhook {
    pub url: Url,
    /// Each one signs, so that they can be rotated.
    pub secrets: Vec<dodo::signature::Secret>,
}

#[derive(Debug, thiserror::Error)]
#[error("the settings need attention:\n  {}", .0.iter().map(Problem::to_string).collect::<Vec<_>>().join("\n  "))]
pub struct Problems(pub Vec<Problem>);

#[derive(Debug, thiserror::Error)]
#[error("{name} {advice}")]
pub struct Problem {
    pub name: &'static str,
    pub advice: String,
}

impl Settings {
    pub fn parse(source: &Source) -> Result<Self, Problems> {
        let mut read = Reader { source, problems: Vec::new() };

        let project = read.get("SUPABASE_URL", values::project_url);
        let in_project = |path: &str| project.as_ref().and_then(|url| Url::parse(&join(url, path)).ok());
        let postgrest_url = read.get("POSTGREST_URL", values::base_url).or_else(|| in_project("rest/v1"));
        let issuer =
            source.get("SUPABASE_JWT_ISSUER").map(str::to_owned).or_else(|| in_project("auth/v1").map(Into::into));
        let jwks_url =
            read.get("SUPABASE_JWKS_URL", values::base_url).or_else(|| in_project("auth/v1/.well-known/jwks.json"));
        if source.get("POSTGREST_URL").is_some() {
            read.require(&["SUPABASE_JWT_ISSUER", "SUPABASE_URL"], "Set it to the `iss` of your users' tokens");
            read.require(
                &["SUPABASE_JWKS_URL", "SUPABASE_JWT_SECRET", "SUPABASE_URL"],
                "Tokens need one to be verified",
            );
        } else {
            read.require(&["SUPABASE_URL"], "Set it to the project's URL, https://<ref>.supabase.co. For `dev`, pass the --env-file that it printed");
        }

        let key_names = ["SUPABASE_SECRET_KEY", "SUPABASE_SERVICE_ROLE_KEY"];
        read.require(&key_names, "Copy a secret key or the service_role key from Project Settings > API Keys");
        let service_key = key_names.map(|name| read.get(name, values::service_key)).into_iter().flatten().next();

        let webhook_secrets = ["DODO_PAYMENTS_WEBHOOK_KEY", "DODO_WEBHOOK_SECRET"]
            .into_iter()
            .flat_map(|name| read.get(name, values::webhook_secrets).unwrap_or_default())
            .collect();
        let dodo_key = read.get("DODO_PAYMENTS_API_KEY", values::token);
        let dodo_mode = read.get("DODO_PAYMENTS_ENVIRONMENT", values::dodo_environment);
        let is_test_mode = dodo_mode == values::dodo_environment("test_mode").ok();
        let dodo_url = read
            .get("DODO_PAYMENTS_BASE_URL", values::base_url)
            .or(dodo_mode)
            .or_else(|| values::dodo_environment("live_mode").ok());
        let calls_a_minute = read.get("DODO_CALLS_A_MINUTE", values::calls).unwrap_or(240);

        let schema = read.get("SUPABASE_SCHEMA", values::schema).unwrap_or_default();
        let app_url = read.get("APP_URL", values::url);
        let notice_url = read.get("APP_WEBHOOK_URL", values::url);
        let notice_secrets = read.get("APP_WEBHOOK_SECRET", values::own_secrets);
        if source.get("APP_WEBHOOK_URL").is_some() {
            read.require(
                &["APP_WEBHOOK_SECRET"],
                "APP_WEBHOOK_URL needs it; `echo whsec_$(openssl rand -base64 32)` makes one",
            );
        }
        let idle_sweep = read.get("IDLE_SWEEP_SECONDS", values::sweep_seconds).unwrap_or(Duration::from_secs(30));
        let cors_origins = read.get("CORS_ORIGINS", values::origins).unwrap_or_default();
        let host = read.get("HOST", values::host).unwrap_or(Ipv4Addr::UNSPECIFIED.into());
        let port = read.get("PORT", values::port).unwrap_or(8080);
        let metrics_port = read.get("METRICS_PORT", |value| match values::port(value)? {
            same if same == port && port != 0 => Err("must differ from PORT, which is public".into()),
            other => Ok(other),
        });
        let json_logs = read.get("LOG_FORMAT", values::is_json_format).unwrap_or(false);
        let log_filter = read
            .get("RUST_LOG", values::log_filter)
            .unwrap_or_else(|| Targets::new().with_default(Level::WARN).with_target("dodo_supabase", Level::INFO));

        match (postgrest_url, issuer, service_key) {
            (Some(postgrest_url), Some(issuer), Some(service_key)) if read.problems.is_empty() => Ok(Self {
                postgrest_url,
                service_key,
                schema,
                tokens: TokenRules {
                    is_supabase: is_supabase_auth(&issuer, project.as_ref()),
                    issuer,
                    audience: source.get("SUPABASE_JWT_AUDIENCE").map(str::to_owned),
                    oauth_client_ids: source
                        .get("OAUTH_CLIENT_IDS")
                        .into_iter()
                        .flat_map(values::list)
                        .map(str::to_owned)
                        .collect(),
                    jwks_url,
                    secret: source.get("SUPABASE_JWT_SECRET").map(SecretString::from),
                },
                webhook_secrets,
                owner_keys: owner_keys(source),
                dodo: dodo_key.zip(dodo_url).map(|(key, base_url)| dodo::api::Credentials {
                    key,
                    base_url,
                    calls_a_minute,
                }),
                app_url,
                is_test_mode,
                returns_to_loopback: false,
                app_webhook: notice_url.zip(notice_secrets).map(|(url, secrets)| AppWebhook { url, secrets }),
                idle_sweep,
                cors_origins,
                address: SocketAddr::new(host, port),
                metrics_port,
                json_logs,
                log_filter,
            }),
            _ => Err(Problems(read.problems)),
        }
    }
}

pub fn owner_keys(source: &Source) -> OwnerKeys {
    OwnerKeys::new(source.get("USER_ID_METADATA_KEY").into_iter().flat_map(values::list))
}

/// Self-hosted Auth may give the project's bare address as its issuer.
fn is_supabase_auth(issuer: &str, project: Option<&Url>) -> bool {
    issuer.trim_end_matches('/').ends_with("/auth/v1") || Url::parse(issuer).is_ok_and(|it| Some(&it) == project)
}

struct Reader<'a> {
    source: &'a Source,
    problems: Vec<Problem>,
}

impl Reader<'_> {
    /// `None` if the setting is unset, or wrong, which is noted.
    fn get<T>(&mut self, name: &'static str, parse: impl FnOnce(&str) -> Parsed<T>) -> Option<T> {
        parse(self.source.get(name)?).map_err(|advice| self.problems.push(Problem { name, advice })).ok()
    }

    fn require(&mut self, one_of: &[&'static str], remedy: &str) {
        if one_of.iter().all(|name| self.source.get(name).is_none()) {
            let others: String = one_of[1..].iter().map(|name| format!(", nor is {name}")).collect();
            self.problems.push(Problem { name: one_of[0], advice: format!("is not set{others}. {remedy}") });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(pairs: &[(&str, &str)]) -> Result<Settings, Problems> {
        Settings::parse(&pairs.iter().copied().collect())
    }

    #[test]
    fn addresses_follow_from_the_project_however_it_was_pasted() {
        for url in ["https://abc.supabase.co", " 'https://abc.supabase.co/' \r\n", "https://abc.supabase.co/rest/v1/"] {
            let settings = parse(&[("SUPABASE_URL", url), ("SUPABASE_SERVICE_ROLE_KEY", "sb_secret_1")]).unwrap();
            assert_eq!(settings.postgrest_url.as_str(), "https://abc.supabase.co/rest/v1");
            assert_eq!(settings.tokens.issuer, "https://abc.supabase.co/auth/v1");
            let jwks_url = settings.tokens.jwks_url.unwrap();
            assert_eq!(jwks_url.as_str(), "https://abc.supabase.co/auth/v1/.well-known/jwks.json");
            assert_eq!(settings.address.to_string(), "0.0.0.0:8080");
        }
    }

    #[test]
    fn lists_take_quotes_spaces_and_both_names() {
        let settings = parse(&[
            ("SUPABASE_URL", "https://abc.supabase.co"),
            ("SUPABASE_SECRET_KEY", "sb_secret_1"),
            ("DODO_PAYMENTS_WEBHOOK_KEY", r#""whsec_b25l", "whsec_dHdv","#),
            ("DODO_WEBHOOK_SECRET", "whsec_dGhyZWU="),
            ("CORS_ORIGINS", "https://App.example.com/, http://localhost:3000"),
        ])
        .unwrap();
        assert_eq!(settings.webhook_secrets.len(), 3);
        assert_eq!(settings.cors_origins, ["https://app.example.com", "http://localhost:3000"]);
    }

    #[test]
    fn every_problem_is_named_at_once_without_its_value() {
        let wrong = [
            ("SUPABASE_URL", "postgres://postgres:hunter2@db.example.com/postgres"),
            ("SUPABASE_SECRET_KEY", "sb_publishable_hunter2"),
            ("DODO_WEBHOOK_SECRET", "hunter2"),
            ("DODO_PAYMENTS_API_KEY", "hunter2\nhunter2"),
            ("DODO_PAYMENTS_ENVIRONMENT", "sandbox"),
            ("SUPABASE_SCHEMA", "a;b"),
            ("IDLE_SWEEP_SECONDS", "0"),
            ("CORS_ORIGINS", "https://*.example.com"),
            ("PORT", "80000"),
        ];
        let problems = parse(&wrong).err().unwrap();
        let named: Vec<_> = problems.0.iter().map(|problem| problem.name).collect();
        assert_eq!(named, wrong.map(|(name, _)| name));
        assert!(problems.to_string().contains("publishable key") && !problems.to_string().contains("hunter2"));
    }

    #[test]
    fn postgrest_without_supabase_needs_its_own_token_settings() {
        let mut pairs = vec![("POSTGREST_URL", "http://127.0.0.1:3000"), ("SUPABASE_SECRET_KEY", "sb_secret_1")];
        assert_eq!(parse(&pairs).err().unwrap().0.len(), 2);
        pairs.extend([("SUPABASE_JWT_ISSUER", "me"), ("SUPABASE_JWT_SECRET", "secret")]);
        assert_eq!(parse(&pairs).unwrap().tokens.jwks_url, None);
    }
}
