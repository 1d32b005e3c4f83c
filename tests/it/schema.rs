//! The migrations on a new database: in `public`, in another schema, and without Supabase.

use std::{collections::BTreeSet, fs, path::Path};

use itertools::Itertools;

use crate::{
    prelude::*,
    support::database::{PROJECT_DIR, app_folder, cluster, scratch, sql_files},
};

async fn assert_main_job(project: &Project) {
    project.apply([Event::subscription("active", "a").by("a"), Event::payment("succeeded", "a")]).await;
    assert_eq!(project.tier("a").await, "paid");
    assert_eq!(project.get("/me/payments", "a").await.ok()["items"][0]["payment_id"], "pay_a");
    project.command(&["doctor"]).await.ok();
}

#[tokio::test]
async fn grants_are_the_same_whether_or_not_the_project_gives_its_own() {
    let (generous, strict) = (Database::migrated().await, Database::empty().await);
    strict.push(Path::new(PROJECT_DIR)).unwrap();
    let grants = "select relname, grantee::regrole, privilege_type from pg_class, aclexplode(relacl) where relnamespace = 'public'::regnamespace
        union select proname, grantee::regrole, privilege_type from pg_proc, aclexplode(proacl) where pronamespace = 'public'::regnamespace
        order by 1, 2, 3";
    assert_eq!(generous.rows(grants).await, strict.rows(grants).await);
    assert_main_job(&Project::on(strict, &[]).await).await;
}

#[tokio::test]
async fn the_schemas_folder_and_the_migrations_build_the_same_database() {
    let declared = Database::empty().await;
    for file in sql_files("schemas") {
        declared.run(&fs::read_to_string(file).unwrap()).await;
    }
    let catalog = async |db: Database| -> BTreeSet<String> {
        serde_json::from_value(db.column(include_str!("fixtures/catalog.sql")).await).unwrap()
    };
    let (declared, migrated) = (catalog(declared).await, catalog(Database::migrated().await).await);
    assert!(declared.len() > 500);
    let only = |a: &BTreeSet<String>, b| a.difference(b).join("\n");
    assert!(
        declared == migrated,
        "only in supabase/schemas:\n{}\n\nonly in supabase/migrations:\n{}",
        only(&declared, &migrated),
        only(&migrated, &declared)
    );
}

#[tokio::test]
async fn the_list_of_our_names_is_complete() {
    let db = Database::migrated().await;
    let present = "select relname::text from pg_class where relnamespace = 'public'::regnamespace and relkind in ('r', 'v')
        union select proname from pg_proc where pronamespace = 'public'::regnamespace and proname not in ('has_tier', 'billing_teams_with_tier') order by 1";
    let listed =
        "select unnest(dodo_internal.own_names(kind)) from unnest('{open, private, function}'::text[]) kind order by 1";
    assert_eq!(db.column(listed).await, db.column(present).await);
}

/// The updates and deletes in `sql` that have no `where` of their own.
fn lacking_where(sql: &str) -> Vec<String> {
    let code = sql.lines().map(|line| line.split("--").next().unwrap()).join(" ").to_lowercase();
    let spaced = code.replace('(', " ( ").replace(')', " ) ").replace(';', " ; ");
    let words = Vec::from_iter(spaced.split_whitespace().map(|word| word.trim_start_matches('\'')));
    let is_write = |place: &usize| {
        matches!(words[*place..], ["delete", "from", ..] | ["update", _, "set", ..] | ["update", _, _, "set", ..])
    };
    let has_where = |start: &usize| {
        let depths = words[*start..].iter().scan(0, |depth, word| {
            *depth += i32::from(*word == "(") - i32::from(*word == ")");
            (*depth >= 0 && *word != ";").then_some((*depth, *word))
        });
        depths.into_iter().contains(&(0, "where"))
    };
    let lacking = (0..words.len()).filter(is_write).filter(|start| !has_where(start));
    lacking.map(|start| words[start..].iter().take(3).join(" ")).collect()
}

/// Hosted Supabase refuses one without, even inside a function.
#[tokio::test]
async fn every_update_and_delete_in_our_functions_has_a_where() {
    let careless =
        "with a as (delete from t returning 1) update u x set n = (select 1 where true); update v set n = 1 where id";
    assert_eq!(lacking_where(careless), ["delete from t", "update u x"]);
    let bodies = "select string_agg(pg_get_functiondef(oid), ';') from pg_proc where pronamespace::regnamespace::text in ('public', 'dodo_internal')";
    assert_eq!(lacking_where(Database::migrated().await.value(bodies).await.as_str().unwrap()), [""; 0]);
}

#[tokio::test]
async fn the_schema_passes_the_advisors_rules() {
    assert_eq!(Database::migrated().await.column(include_str!("fixtures/lints.sql")).await, json!([]));
}

#[tokio::test]
async fn another_schema_goes_in_beside_an_apps_own_migrations() {
    let ((app, migrations), db) = (app_folder(), Database::empty().await);
    fs::write(migrations.join("20990101000000_users.sql"), "create table users (id uuid primary key)").unwrap();
    db.push(app.path()).unwrap();

    let export = async |schema| {
        Ran::in_dir(app.path(), &["schema", "--schema", schema, "--out", "supabase/migrations"], &[]).await
    };
    let written = export("billing").await.ok().stdout;
    assert!(export("billing").await.ok().stdout.contains("has every migration"));
    export("other").await.failed_with("--schema billing");
    // As after an upgrade that brings one more.
    fs::remove_file(app.path().join(written.lines().last().unwrap())).unwrap();
    assert_eq!(export("billing").await.ok().stdout.lines().count(), 1);

    db.push(app.path()).unwrap();
    assert_eq!(db.column("select tablename from pg_tables where schemaname = 'public'").await, json!(["users"]));
    assert_main_job(&Project::on(db, &[("SUPABASE_SCHEMA", "billing".into())]).await).await;
}

#[tokio::test]
async fn plain_postgres_gets_its_roles() {
    let dir = scratch();
    let only_an_owner = "create role postgres login createrole password :'password'";
    let postgres = cluster(dir.path(), &["fsync=off"]).start(only_an_owner, None).await.unwrap();
    let db = Database::create(&postgres.address, "app", "template0").await;
    db.run(&Ran::of(&["schema", "--plain"], &[]).await.ok().stdout).await;
    db.run(&format!("alter role authenticator password '{}'", postgres.address.password)).await;
    assert_main_job(&Project::on(db, &[]).await).await;
}

#[tokio::test]
async fn a_first_install_stops_at_once_at_a_name_that_any_version_needs() {
    let ((app, _), db) = (app_folder(), Database::empty().await);
    db.run("create table products (id integer)").await;
    Ran::in_dir(app.path(), &["schema", "--out", "supabase/migrations"], &[]).await.ok();
    assert!(db.push(app.path()).unwrap_err().contains("public.products"));
    assert_eq!(db.value("to_regnamespace('dodo_internal')").await, Value::Null);
}

#[test]
fn pushing_our_config_would_change_only_the_hook() {
    let config = include_str!("../../supabase/config.toml");
    let sections: Vec<_> = config.lines().filter(|line| line.starts_with('[')).collect();
    assert_eq!(
        sections,
        ["[db]", "[db.migrations]", "[db.seed]", "[auth.hook.custom_access_token]"],
        "the first three are local only"
    );
}

#[tokio::test]
async fn after_a_stopped_push_our_files_are_replaced_and_the_apps_are_not() {
    let ((app, migrations), db) = (app_folder(), Database::empty().await);
    let theirs = [
        ("20250101_add_dodo_payments.sql", "create table subscriptions (id integer)"),
        ("20250102_dodo_tiers.sql", "select 1"),
    ];
    theirs.iter().for_each(|(name, sql)| fs::write(migrations.join(name), sql).unwrap());
    let export = async |more: &[&str]| {
        Ran::in_dir(app.path(), &[&["schema", "--out", "supabase/migrations"], more].concat(), &[]).await
    };
    let written = export(&[]).await.ok().stdout;
    assert!(db.push(app.path()).unwrap_err().contains("public.subscriptions"));

    export(&["--schema", "billing"]).await.failed_with("--replace");
    assert_eq!(export(&["--schema", "billing", "--replace"]).await.ok().stdout, written);
    assert!(theirs.iter().all(|(name, sql)| fs::read_to_string(migrations.join(name)).unwrap() == *sql));
    db.push(app.path()).unwrap();
    assert_eq!(db.count("billing.tiers").await, 2);
}
