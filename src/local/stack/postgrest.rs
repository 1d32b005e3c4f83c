//! PostgREST in front of one database, configured as Supabase has it.

use std::path::Path;

use jsonwebtoken::{EncodingKey, Header};
use serde_json::Value;

use super::process::{Tethered, free_port};

pub struct Postgrest {
    pub url: String,
    pub process: Tethered,
}

impl Postgrest {
    /// `database_url` logs in as `authenticator`.
    pub async fn start(
        program: &Path,
        database_url: &str,
        schemas: &str,
        jwt_secret: &str,
        log: &Path,
    ) -> anyhow::Result<Self> {
        let http = reqwest::Client::builder().no_proxy().build()?;
        let mut tries_left = 5;
        loop {
            let port = free_port()?.to_string();
            let mut command = Tethered::command(program, "KILL");
            command.envs([
                ("PGRST_DB_URI", database_url),
                ("PGRST_DB_SCHEMAS", schemas),
                ("PGRST_DB_ANON_ROLE", "anon"),
                ("PGRST_DB_MAX_ROWS", "1000"),
                ("PGRST_JWT_SECRET", jwt_secret),
                ("PGRST_SERVER_HOST", "127.0.0.1"),
                ("PGRST_SERVER_PORT", &port),
            ]);
            let (mut process, url) = (Tethered::spawn(&mut command, log)?, format!("http://127.0.0.1:{port}"));
            let is_ready = || async { http.head(&url).send().await.is_ok_and(|reply| reply.status().is_success()) };
            match process.until_ready("PostgREST", is_ready).await {
                Err(error) if tries_left > 0 && error.to_string().contains("in use") => tries_left -= 1,
                ready => return ready.map(|()| Self { url, process }),
            }
        }
    }
}

/// An HS256 token, which both PostgREST and the service take.
pub fn sign_token(jwt_secret: &str, claims: &Value) -> anyhow::Result<String> {
    Ok(jsonwebtoken::encode(&Header::default(), claims, &EncodingKey::from_secret(jwt_secret.as_bytes())?)?)
}
