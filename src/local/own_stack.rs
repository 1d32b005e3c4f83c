//! The Postgres and PostgREST that plain `dev` starts.

use std::time::Duration;

use anyhow::{Context, bail};
use serde_json::json;

use super::{
    migrate::migrate,
    secrets::{ISSUER, Secrets},
    stack::{
        binaries::Binaries,
        postgres::{Cluster, Postgres, SUPABASE_ROLES},
        postgrest::{Postgrest, sign_token},
    },
    state::State,
};
use crate::schema::SchemaName;

pub struct OwnStack {
    postgres: Postgres,
    postgrest: Postgrest,
}

/// What the service needs to use such a stack.
pub fn settings(postgrest_url: &str, secrets: &Secrets) -> anyhow::Result<Vec<(&'static str, String)>> {
    Ok(vec![
        ("POSTGREST_URL", postgrest_url.into()),
        ("SUPABASE_SECRET_KEY", sign_token(&secrets.jwt, &json!({"role": "service_role"}))?),
        ("SUPABASE_JWT_SECRET", secrets.jwt.clone()),
        ("SUPABASE_JWT_ISSUER", ISSUER.into()),
    ])
}

impl OwnStack {
    pub async fn start(
        binaries: Binaries,
        state: &State,
        secrets: &Secrets,
        schema: &SchemaName,
    ) -> anyhow::Result<Self> {
        let password = secrets.database_password.clone();
        let cluster = Cluster { program: binaries.postgres, dir: state.database_dir(), password, settings: &[] };
        let postgres =
            cluster.start(SUPABASE_ROLES, None).await.context("`dev --reset` starts from an empty database")?;
        migrate(&postgres.address, schema).await?;
        let (database, log) = (postgres.address.url("authenticator", "postgres"), state.path("dev-postgrest.log"));
        let exposed = if *schema == SchemaName::default() { schema.to_string() } else { format!("public,{schema}") };
        let postgrest = Postgrest::start(&binaries.postgrest, &database, &exposed, &secrets.jwt, &log).await?;
        Ok(Self { postgres, postgrest })
    }

    pub fn postgrest_url(&self) -> &str {
        &self.postgrest.url
    }

    pub fn database_url(&self) -> String {
        self.postgres.address.url("postgres", "postgres")
    }

    /// Returns only if one of the two stops.
    pub async fn watch(&mut self) -> anyhow::Result<()> {
        loop {
            for (name, process) in
                [("Postgres", &mut self.postgres.process), ("PostgREST", &mut self.postgrest.process)]
            {
                if process.has_exited() {
                    bail!("{name} stopped:\n{}", process.last_words());
                }
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }
}
