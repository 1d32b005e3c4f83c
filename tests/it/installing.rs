//! `schema --single` and `schema --uninstall`.

use std::fs;

use crate::{prelude::*, support::database::app_folder};

async fn export(app: &tempfile::TempDir, flags: &str) -> Ran {
    Ran::in_dir(
        app.path(),
        &Vec::from_iter("schema --out supabase/migrations".split(' ').chain(flags.split_whitespace())),
        &[],
    )
    .await
}

async fn installed(flags: &str) -> Database {
    let ((app, _), db) = (app_folder(), Database::empty().await);
    export(&app, flags).await.ok();
    db.push(app.path()).unwrap();
    db
}

async fn catalog(db: &Database, schema: &str) -> Value {
    let query = include_str!("fixtures/catalog.sql");
    let query = if schema == "public" {
        query.into()
    } else {
        query.replace("'public', 'dodo_internal'", "'billing', 'billing_dodo_internal'")
    };
    db.column(&format!("select * from ({query}) facts order by 1")).await
}

#[tokio::test]
async fn one_migration_builds_what_all_of_them_do() {
    for (schema, helpers) in [("public", "dodo_internal"), ("billing", "billing_dodo_internal")] {
        let (single, separate) =
            (installed(&format!("--schema {schema} --single")).await, installed(&format!("--schema {schema}")).await);
        assert!(catalog(&single, schema).await == catalog(&separate, schema).await, "{schema}");
        for rows in [
            format!("select * from {schema}.tiers, {schema}.billing_settings order by rank"),
            format!("select was_database_new from {helpers}.announcing"),
        ] {
            assert_eq!(single.rows(&rows).await, separate.rows(&rows).await);
        }
        let project = Project::on(single, &[("SUPABASE_SCHEMA", schema.into())]).await;
        project.apply([Event::subscription("active", "a").by("a")]).await;
        assert_eq!(project.tier("a").await, "paid");
    }
}

#[tokio::test]
async fn it_stops_at_a_taken_name_and_later_runs_add_only_what_is_newer() {
    let ((app, migrations), db) = (app_folder(), Database::empty().await);
    db.run("create table products (id integer)").await;
    let written = export(&app, "--single").await.ok().stdout;
    assert!(db.push(app.path()).unwrap_err().contains("These names are taken: public.products"));
    export(&app, "--single --schema billing").await.failed_with("--replace");
    assert_eq!(export(&app, "--single --schema billing --replace").await.ok().stdout, written);
    db.push(app.path()).unwrap();
    for flags in ["--schema billing", "--schema billing --single"] {
        assert!(export(&app, flags).await.ok().stdout.contains("has every migration"));
    }
    assert_eq!(fs::read_dir(migrations).unwrap().count(), 1);

    // As if the release before this one had written it.
    let file = app.path().join(written.trim());
    fs::write(&file, fs::read_to_string(&file).unwrap().replace("\nreturn 4;", "\nreturn 3;")).unwrap();
    let added = export(&app, "--schema billing").await.ok().stdout;
    assert!(added.lines().count() > 0 && added.lines().all(|path| path.contains("_dodo_v4_")), "{added}");

    let (other, _) = app_folder();
    export(&other, "").await.ok();
    export(&other, "--single").await.failed_with("leave out --single");
}

#[tokio::test]
async fn uninstalling_removes_ours_and_stops_at_whatever_of_the_apps_needs_it() {
    for schema in ["public", "billing"] {
        let db = installed(&format!("--single --schema {schema}")).await;
        let sql = Ran::of(&["schema", "--uninstall", "--schema", schema], &[]).await.ok().stdout;
        assert!(sql.lines().next().unwrap().contains("token hook"));
        db.add_auth_users().await;
        db.run("create table notes (owner text); create function count_logins() returns bigint language sql as 'select count(*) from auth.users -- not has_tier()'").await;
        db.run("create table subscriptions_legacy (); create schema app; create table app.users ();
            create function app.count_logins() returns bigint language sql set search_path = app as 'select count(*) from users'").await;
        for (create, name, undo) in [
            (
                "create rule too as on insert to notes do also delete from $.manual_grants",
                "rule too",
                "drop rule too on notes",
            ),
            ("create domain level as $.tiers", "type level", "drop domain level"),
            (
                "create function $.has_tier(int, int) returns int return 1",
                "same name as ours: has_tier",
                "drop function $.has_tier(int, int)",
            ),
            (
                "create function work() returns void language plpgsql as 'begin perform from notes n, plans; end'",
                "function work()",
                "drop function work",
            ),
            (
                "create function work() returns void language plpgsql set search_path = $ as 'declare p plans%rowtype; begin end'",
                "function work()",
                "drop function work",
            ),
            (
                "create function auth.paid() returns bool language sql as 'select $.has_tier(null)'",
                "auth.paid()",
                "drop function auth.paid",
            ),
            ("create policy paid on notes using ($.has_tier('paid'))", "policy paid", "drop policy paid on notes"),
            ("create view mine as table $.payments", "view mine", "drop view mine"),
            (
                "alter table notes add constraint owned foreign key (owner) references $.users",
                "constraint owned",
                "alter table notes drop constraint owned",
            ),
            (
                "create function work() returns void language plpgsql as 'begin perform billing_spend(1); end'",
                "function work()",
                "drop function work",
            ),
            (
                "create function work() returns void language plpgsql as 'begin perform from Plans; end'",
                "function work()",
                "drop function work",
            ),
            (
                "create trigger mine before update on $.billing_accounts for each row execute function suppress_redundant_updates_trigger()",
                "trigger mine",
                "drop trigger mine on $.billing_accounts",
            ),
        ] {
            db.run(&create.replace('$', schema)).await;
            let refusal = format!("{:?}", db.connect("postgres").await.batch_execute(&sql).await.unwrap_err());
            assert!(refusal.contains(name) && !refusal.contains("count_logins"), "{refusal}");
            db.run(&undo.replace('$', schema)).await;
        }
        db.run(&sql).await;
        let left = "select relname::text from pg_class where relnamespace::regnamespace::text in ('public', 'billing')
            union select proname from pg_proc where pronamespace::regnamespace::text in ('public', 'billing')
            union select nspname from pg_namespace where nspname ~ 'dodo' order by 1";
        assert_eq!(db.column(left).await, json!(["count_logins", "notes", "subscriptions_legacy"]));
    }
}
