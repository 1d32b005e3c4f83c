//! Brings the database of `dev` up to date.

use anyhow::Context;

use super::stack::postgres::Address;
use crate::schema::{self, Migration, SchemaName};

/// Each runs once, in the start that applies its migration.
const SEEDS: [(&str, &str); 3] = [
    ("dodo_tiers", include_str!("seed.sql")),
    ("dodo_v2_ledger", include_str!("seed_usage.sql")),
    ("dodo_v4_rules", include_str!("seed_teams.sql")),
];

/// Applies what the database lacks, and records it where `supabase db push` does.
pub async fn migrate(address: &Address, schema: &SchemaName) -> anyhow::Result<()> {
    let mut client = address.connect("postgres", "postgres").await?;
    let database = client.transaction().await?;
    let history = "create schema if not exists supabase_migrations;
        create table if not exists supabase_migrations.schema_migrations (version text primary key, name text)";
    database.batch_execute(history).await?;
    let mut seeds = Vec::new();

    for Migration { version, name, sql } in schema::migrations(schema, false) {
        // One database may have billing in several schemas.
        let version = if *schema == SchemaName::default() { version } else { format!("{version}_{schema}") };
        let record =
            "insert into supabase_migrations.schema_migrations (version, name) values ($1, $2) on conflict do nothing";
        if database.execute(record, &[&version, &name]).await? == 1 {
            database
                .batch_execute(&sql)
                .await
                .with_context(|| format!("migration {name} failed; `dev --reset` starts afresh"))?;
            seeds.extend(SEEDS.iter().filter(|(after, _)| *after == name).map(|(_, seed)| seed));
        }
    }
    for seed in seeds {
        database.batch_execute(&schema.rewrite(seed)).await?;
    }
    Ok(database.commit().await?)
}
