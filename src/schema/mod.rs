//! The migrations in `supabase/migrations`, embedded, and rewritten for another schema on request.

pub mod export;
pub mod single;

use std::{fmt, str::FromStr};

use include_dir::{Dir, include_dir};

/// What `billing_schema_version()` must return at least.
pub const VERSION: i32 = 4;

static FILES: Dir = include_dir!("$CARGO_MANIFEST_DIR/supabase/migrations");

pub struct Migration {
    pub version: String,
    pub name: String,
    pub sql: String,
}

impl Migration {
    /// From version 2 on, a name says which one it builds: `dodo_v2_tables`.
    fn schema_version(&self) -> i32 {
        self.name.strip_prefix("dodo_v").and_then(|rest| rest.split('_').next()?.parse().ok()).unwrap_or(1)
    }
}

/// `plain` adds the roles that a Postgres without Supabase lacks.
pub fn migrations(schema: &SchemaName, plain: bool) -> Vec<Migration> {
    let mut migrations: Vec<_> = FILES
        .files()
        .filter_map(|file| {
            let (version, name) = split_file_name(file.path().to_str()?)?;
            Some(Migration { version: version.into(), name: name.into(), sql: schema.rewrite(file.contents_utf8()?) })
        })
        .collect();
    migrations.sort_by(|a, b| a.version.cmp(&b.version));

    // A first install must learn of every clash before anything is created.
    let later_checks = migrations[1..].iter().filter(|migration| migration.name.ends_with("_preflight"));
    let later_checks: String = later_checks.map(|migration| format!("\n{}", migration.sql)).collect();
    migrations[0].sql += &later_checks;

    // The first migration only checks, and the second is the first to name a role.
    migrations[1].sql.insert_str(0, &groundwork(schema, plain));
    migrations
}

/// The roles and the schema, where they may be missing.
fn groundwork(schema: &SchemaName, plain: bool) -> String {
    let mut sql = String::new();
    if plain {
        sql += concat!(include_str!("plain_roles.sql"), "\n");
    }
    if !schema.is_public() {
        sql += &format!("create schema if not exists {schema};\n");
    }
    if plain || !schema.is_public() {
        sql += &format!("grant usage on schema {schema} to anon, authenticated, service_role;\n\n");
    }
    sql
}

/// Removes everything of ours.
pub fn uninstall(schema: &SchemaName) -> String {
    schema.rewrite(&include_str!("uninstall.sql").replace("$VERSION", &VERSION.to_string()))
}

/// The version and name in `<digits>_<name>.sql`, the form that `supabase db push` applies.
fn split_file_name(file_name: &str) -> Option<(&str, &str)> {
    let (version, name) = file_name.strip_suffix(".sql")?.split_once('_')?;
    (!version.is_empty() && version.bytes().all(|byte| byte.is_ascii_digit())).then_some((version, name))
}

/// A name that is safe unquoted, in SQL and in a header.
#[derive(Clone, Debug, PartialEq)]
pub struct SchemaName(String);

const RESERVED_WORDS: &str = "all analyse analyze and any array as asc asymmetric authorization binary both case cast \
    check collate collation column concurrently constraint create cross current_catalog current_date current_role \
    current_schema current_time current_timestamp current_user default deferrable desc distinct do else end except \
    false fetch for foreign freeze from full grant group having ilike in initially inner intersect into is isnull join \
    lateral leading left like limit localtime localtimestamp natural not notnull null offset on only or order outer \
    overlaps placing primary references returning right select session_user similar some symmetric system_user table \
    tablesample then to trailing true union unique user using variadic verbose when where window with";

impl SchemaName {
    fn is_public(&self) -> bool {
        self.0 == "public"
    }

    pub fn rewrite(&self, sql: &str) -> String {
        if self.is_public() {
            return sql.to_owned();
        }
        // The role PUBLIC is never followed by a dot or quoted, so it stays.
        sql.replace("dodo_internal", &format!("{self}_dodo_internal"))
            .replace("public.", &format!("{self}."))
            .replace("'public'", &format!("'{self}'"))
    }
}

impl Default for SchemaName {
    fn default() -> Self {
        Self("public".into())
    }
}

impl FromStr for SchemaName {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let is_simple = name.len() <= 40
            && name.starts_with(|c: char| c.is_ascii_lowercase())
            && name.chars().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_');
        if !is_simple {
            Err("must be up to 40 lower-case letters, digits and underscores, starting with a letter".into())
        } else if name.starts_with("pg_") || RESERVED_WORDS.split(' ').any(|word| word == name) {
            Err("is a name that Postgres reserves. Choose another, such as billing".into())
        } else {
            Ok(Self(name.into()))
        }
    }
}

impl fmt::Display for SchemaName {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn another_schema_leaves_nothing_in_public() {
        let schema = "billing".parse().unwrap();
        for Migration { name, sql, .. } in
            migrations(&schema, true).into_iter().chain([single::migration(&schema, true)])
        {
            assert!(!sql.replace("from public", "").contains("public"), "{name}");
            assert!(!sql.replace("billing_dodo_internal", "").contains("dodo_internal"), "{name}");
        }
    }

    #[test]
    fn a_name_that_would_need_quoting_is_refused() {
        for name in ["", "Billing", "a b", "a;drop", "1st", "pg_billing", "user", "é"] {
            assert!(name.parse::<SchemaName>().is_err(), "{name}");
        }
    }
}
