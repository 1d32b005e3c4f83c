//! The secrets of `dev`. They are random, since any web page can send requests to loopback, and kept,
//! so that pasted lines go on working.

use chrono::{TimeDelta, Utc};
use rand::distr::{Alphanumeric, SampleString};
use serde_json::json;

use super::{sample::DEMO_USER, stack::postgrest::sign_token};
use crate::{digest::digest, settings::Source};

pub const ISSUER: &str = "dodo-supabase-dev";

#[derive(Clone)]
pub struct Secrets {
    pub webhook: String,
    pub jwt: String,
    pub database_password: String,
    pub simulator_key: String,
}

impl Secrets {
    pub fn recall(saved: &Source) -> Self {
        // 32 letters and digits are also valid base64.
        let new = |prefix: &str| prefix.to_owned() + &Alphanumeric.sample_string(&mut rand::rng(), 32);
        let saved_or_new = |name, prefix| saved.get(name).map_or_else(|| new(prefix), str::to_owned);
        Self {
            webhook: saved_or_new("DODO_PAYMENTS_WEBHOOK_KEY", "whsec_"),
            // An older `dev` kept it only under the second name, which `--attach` now gives another value.
            jwt: saved.get("DEV_JWT_SECRET").map_or_else(|| saved_or_new("SUPABASE_JWT_SECRET", ""), str::to_owned),
            database_password: saved_or_new("DEV_DATABASE_PASSWORD", ""),
            simulator_key: saved_or_new("DEV_SIMULATOR_KEY", "simulated_"),
        }
    }

    pub fn to_save(&self) -> Vec<(&'static str, String)> {
        vec![
            ("DODO_PAYMENTS_WEBHOOK_KEY", self.webhook.clone()),
            ("DEV_JWT_SECRET", self.jwt.clone()),
            ("DEV_DATABASE_PASSWORD", self.database_password.clone()),
            ("DEV_SIMULATOR_KEY", self.simulator_key.clone()),
        ]
    }

    /// An access token that `dev`'s own service and PostgREST take.
    pub fn token_for(&self, user_id: &str) -> anyhow::Result<String> {
        let name = if user_id == DEMO_USER { "demo".into() } else { format!("user-{:.8}", digest(user_id)) };
        let claims = json!({
            "iss": ISSUER, "aud": "authenticated", "role": "authenticated", "sub": user_id,
            "email": format!("{name}@example.com"), "exp": (Utc::now() + TimeDelta::days(30)).timestamp(),
        });
        sign_token(&self.jwt, &claims)
    }
}
