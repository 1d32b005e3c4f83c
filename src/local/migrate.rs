//! Brings the database of `dev` up to date.

use anyhow::Context;

use super::stack::postgres::Address;
use crate::schema::{self, Migration, SchemaName};

/// Applies what the database lacks, and records it where `supabase db push` does.
pub async fn migrate(address: &Address) -> anyhow::Result<()> {
    let mut client = address.connect("postgres", "postgres").await?;
    let database = client.transaction().await?;
    let history = "create schema if not exists supabase_migrations;
        create table if not exists supabase_migrations.schema_migrations (version text primary key, name text)";
    database.batch_execute(history).await?;
    let is_new = database.query("select from supabase_migrations.schema_migrations", &[]).await?.is_empty();

    for Migration { version, name, sql } in schema::migrations(&SchemaName::default(), false) {
        let record =
            "insert into supabase_migrations.schema_migrations (version, name) values ($1, $2) on conflict do nothing";
        if database.execute(record, &[&version, &name]).await? == 1 {
            database
                .batch_execute(&sql)
                .await
                .with_context(|| format!("migration {name} failed; `dev --reset` starts afresh"))?;
        }
    }
    if is_new {
        database.batch_execute(include_str!("seed.sql")).await?;
    }
    Ok(database.commit().await?)
}
