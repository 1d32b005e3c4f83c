//! The app's own local Supabase, which `dev --attach` uses.

use anyhow::{Context, anyhow, ensure};
use url::Url;

use crate::{
    http::is_loopback,
    settings::{Settings, Source},
    store::{Fault, Store},
};

const TAKEN: [&str; 10] = [
    "SUPABASE_URL",
    "POSTGREST_URL",
    "SUPABASE_SECRET_KEY",
    "SUPABASE_SERVICE_ROLE_KEY",
    "SUPABASE_SCHEMA",
    "SUPABASE_JWT_SECRET",
    "SUPABASE_JWKS_URL",
    "SUPABASE_JWT_ISSUER",
    "SUPABASE_JWT_AUDIENCE",
    "OAUTH_CLIENT_IDS",
];
/// Every `supabase start` has this one, and older ones sign users' tokens with it.
const LOCAL_JWT_SECRET: &str = "super-secret-jwt-token-with-at-least-32-characters-long";

/// Made-up purchases must never reach a real project.
pub fn settings(source: &Source) -> anyhow::Result<Vec<(&'static str, String)>> {
    let mut taken = Vec::from_iter(TAKEN.into_iter().filter_map(|name| Some((name, source.get(name)?.to_owned()))));
    let help = "`dev --attach` needs the API_URL and SECRET_KEY that `supabase status -o env` prints";
    let settings = Settings::parse(&Source::from_iter(taken.clone())).context(help)?;
    let project = source.get("SUPABASE_URL").and_then(|url| Url::parse(url).ok());
    for url in project.iter().chain([&settings.postgrest_url]) {
        ensure!(is_loopback(url), "{} is not on loopback. {help}", url.origin().ascii_serialization());
    }
    if source.get("SUPABASE_JWT_ISSUER").is_none() {
        // Whatever name it is reached by, the local Auth signs with this one.
        taken.push(("SUPABASE_JWT_ISSUER", settings.tokens.issuer.replace("//localhost:", "//127.0.0.1:")));
    }
    if source.get("SUPABASE_JWT_SECRET").is_none() {
        taken.push(("SUPABASE_JWT_SECRET", LOCAL_JWT_SECRET.into()));
    }
    Ok(taken)
}

pub async fn check(store: &Store, settings: &Settings) -> anyhow::Result<()> {
    let Err(error) = store.check_ready().await else { return Ok(()) };
    let schema = &settings.schema;
    let push =
        format!("`dodo-supabase schema --schema {schema} --out supabase/migrations`, then `supabase db push --local`");
    Err(match error.code.as_str() {
        "PGRST106" => anyhow!(
            "the API does not expose the schema {schema}. Push it with {push}. Then add it to `schemas` under [api] in \
             supabase/config.toml, and run `supabase stop` and `supabase start`"
        ),
        "HTTP 401" | "HTTP 403" | "PGRST301" | "PGRST302" => {
            anyhow!("the local Supabase refuses the key. Set SUPABASE_SECRET_KEY as `supabase status` prints it")
        }
        _ if error.fault == Fault::Transient => {
            anyhow!("{} does not answer. Run `supabase start`", settings.postgrest_url)
        }
        _ => anyhow!("the schema is not pushed yet, or is old ({error}). In the app's repository run {push}"),
    })
}
