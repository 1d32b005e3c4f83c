//! What a release stored opens whole under today's migrations.

use std::{collections::BTreeSet, fs, path::Path};

use sha2::{Digest, Sha256};

use crate::{
    allowances::spend,
    packs::give_back,
    prelude::*,
    support::database::{PROJECT_DIR, app_folder, sql_files},
};

/// For each released schema version: how many migrations it has, and the SHA-256 of them all.
const RELEASES: [(usize, &str); 3] = [
    (14, "04e8fde4b1c95c2babae266fad4c15aa1b93d721ab8a0ab8411485f50b37defe"),
    (19, "ae9313b3e1455f4ff2cd840d3aca8c0d501de4f24f644832e15fb9b92bc37501"),
    (26, "3aed961aa3a84011ca411adc81b7e3883ab85fc4e875cd7cf90a3cc723ba3962"),
];

#[test]
fn no_released_migration_has_changed() {
    for (count, released) in RELEASES {
        let files = &sql_files("migrations")[..count];
        let digest = Sha256::digest(files.iter().flat_map(|file| fs::read(file).unwrap()).collect::<Vec<_>>());
        let digest: String = digest.iter().map(|byte| format!("{byte:02x}")).collect();
        assert_eq!(digest, released, "restore the first {count} migrations, and put the change in a new one");
        assert!(files[count - 1].to_str().unwrap().contains(&format!("202612210000{count}_")));
    }
}

async fn push_release(db: &Database, version: usize) {
    let (release, migrations) = app_folder();
    for file in &sql_files("migrations")[..RELEASES[version - 1].0] {
        fs::copy(file, migrations.join(file.file_name().unwrap())).unwrap();
    }
    db.push(release.path()).unwrap();
}

async fn version_1_with_rows() -> Database {
    let db = Database::empty().await;
    push_release(&db, 1).await;
    db.add_plans().await;
    db.run(include_str!("fixtures/version_1.sql")).await;
    db
}

async fn version_2_with_rows() -> Database {
    let db = version_1_with_rows().await;
    push_release(&db, 2).await;
    db.run(include_str!("fixtures/version_2.sql")).await;
    db
}

async fn version_3_with_rows() -> Database {
    let db = version_2_with_rows().await;
    push_release(&db, 3).await;
    db.run(include_str!("fixtures/version_3.sql")).await;
    db
}

const BALANCES: &str = "select user_id, meter, remaining, allowance, used, credits
    from billing_usage(array(select user_id from ledger_entries))";

/// Pushes today's migrations. Every column in `public`, each user's access and the `more` queries must answer as before.
async fn assert_push_changes_nothing(db: &Database, more: &[&str]) {
    let each_relation = "select format('select %s from %I', string_agg(quote_ident(column_name), ','), table_name)
        from information_schema.columns where table_schema = 'public' group by table_name";
    let mut queries: Vec<String> = serde_json::from_value(db.column(each_relation).await).unwrap();
    queries.push(
        "select user_id, tier, rank, active, features, subscription ->> 'subscription_id' as shown,
            subscription ->> 'access_ends_at' as ends from billing_access(array(select supabase_user_id from users))"
            .into(),
    );
    queries.extend(more.iter().map(|query| query.to_string()));
    let answers = async || {
        join_all(
            queries.iter().map(async |query| db.rows(&format!("select * from ({query}) it order by it::text")).await),
        )
        .await
    };
    let before = answers().await;

    db.push(Path::new(PROJECT_DIR)).unwrap();
    for ((query, before), after) in queries.iter().zip(before).zip(answers().await) {
        assert!(before != json!([]) && before == after, "{query}\n{before}\n{after}");
    }
}

#[tokio::test]
async fn every_row_and_answer_of_version_1_is_whole_after_the_push() {
    let db = version_1_with_rows().await;
    assert_push_changes_nothing(&db, &[]).await;

    let project = Project::on(db, &[]).await;
    let users = ["linked", "named", "held", "late", "moved", "lifetime", "refunded", "trial"];
    let tiers = ["pro", "team", "pro", "pro", "pro", "team", "hobby", "pro"];
    assert_eq!(join_all(users.map(|user| project.tier(user))).await, tiers);
    project.command(&["replay"]).await.ok();
    assert_eq!(project.tier("retried").await, "pro");
    project
        .apply([Event::subscription("pending", "named").at(-30 * DAY), Event::subscription("expired", "linked")])
        .await;
    assert_eq!([project.tier("named").await, project.tier("linked").await], ["team", "hobby"]);
    project.apply([Event::subscription("renewed", "moved").by("buyer").at(HOUR)]).await;
    assert_eq!(project.tier("moved").await, "pro", "what the operator wrote under version 1 outranks metadata too");
    project.command(&["doctor"]).await.ok();
}

#[tokio::test]
async fn every_row_and_balance_of_version_2_is_whole_after_the_push() {
    let db = version_2_with_rows().await;
    assert_push_changes_nothing(&db, &[BALANCES]).await;

    let project = Project::on(db, &[]).await;
    project
        .db
        .run(
            "update subscriptions set quantity = quantity; update payments set tax = tax; update plans set tier = tier",
        )
        .await;
    project.apply([Event::payment("succeeded", "steady").with(json!({"payment_id": "pay_retried"}))]).await;
    crate::changes::settled(&project.db).await;
    let accounts =
        "select tier from billing_accounts where user_id in ('gifted', 'held', 'refunded', 'unpaid') order by user_id";
    assert_eq!(project.db.column(accounts).await, json!(["team", "pro", "hobby"]));
    assert_eq!(project.db.count("billing_changes").await, 0, "nothing from before the push is announced");
    assert_eq!(spend(&project, "upgraded", 1, "more").await["ok"], false, "the push is no refill");
    assert_eq!(spend(&project, "steady", 85, "across").await["remaining"], 23, "a repeat");
    assert_eq!(give_back(&project, "steady", "across", None).await.1["remaining"], 108);
    assert_eq!(give_back(&project, "unpaid", "once", None).await.1["remaining"], 17);
    let users = ["gifted", "erased", "former", "heir"];
    project.apply(["erased", "former"].map(|who| Event::subscription("renewed", who).by(who))).await;
    assert_eq!(join_all(users.map(|user| project.tier(user))).await, ["team", "hobby", "hobby", "pro"]);
}

#[tokio::test]
async fn trials_holds_and_upgrades_of_version_3_keep_their_answers_and_their_history() {
    let db = version_3_with_rows().await;
    let announced = db.count("billing_changes").await;
    let refills = "select user_id, resets_at from billing_usage(array(select user_id from ledger_entries))";
    assert_push_changes_nothing(&db, &[BALANCES, refills]).await;

    // A newer event that says the same has all of it worked out again, from the states alone.
    let answers = async || {
        let access = "select subscription_id, tier, grants_access, access_ends_at, trial_ends_at, paid_periods
            from subscription_access where user_id like 'v3%' order by 1";
        [db.rows(access).await, db.rows(BALANCES).await]
    };
    let before = answers().await;
    db.run("update subscriptions set event_at = now(), event_tiebreak = '5-0-z' where user_id like 'v3%'").await;
    assert_eq!(answers().await, before);
    crate::changes::settled(&db).await;
    assert_eq!(db.count("billing_changes").await, announced, "the push announces nothing");
}

#[tokio::test]
async fn the_push_gives_back_a_paid_year_that_a_failed_change_had_ended_if_its_product_is_known() {
    let db = version_3_with_rows().await;
    for who in ["held", "logged", "pruned"] {
        db.run(&format!("call pg_temp.dodo_said('year_{who}', 'active', 'pro', 20, 20, 365)")).await;
    }
    let log = r#"insert into webhook_events (webhook_id, event_type, processed, data)
        select 'msg_year', 'subscription.active', true, jsonb_build_object('subscription_id', subscription_id, 'status', status, 'product_id', product_id,
            'customer_id', customer_id, 'previous_billing_date', to_char(previous_billing_date at time zone 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS.US"Z"'))
        from subscriptions where user_id = 'v3_year_logged'"#;
    db.run(log).await;
    for (who, status) in
        [("logged", "active"), ("pruned", "active"), ("held", "on_hold"), ("logged", "on_hold"), ("pruned", "on_hold")]
    {
        let seen = if status == "active" { 10 } else { 9 };
        db.run(&format!("call pg_temp.dodo_said('year_{who}', '{status}', 'team', {seen}, 10, 30)")).await;
    }
    let tiers = async || {
        crate::changes::settled(&db).await;
        db.column("select tier from billing_accounts where user_id like 'v3_year%' order by user_id").await
    };
    assert_eq!(tiers().await, json!(["hobby", "hobby", "hobby"]));
    db.push(Path::new(PROJECT_DIR)).unwrap();
    assert_eq!(tiers().await, json!(["pro", "pro", "hobby"]));
}

#[tokio::test]
async fn the_push_corrects_what_version_2_got_wrong() {
    let db = version_2_with_rows().await;
    db.run(include_str!("fixtures/version_2_wrong.sql")).await;
    let answers = "select json_build_array(active, (subscription ->> 'trial_ends_at')::timestamptz > now())
        from unnest('{extended, charged_back, unpaid_month, paid_month}'::text[]) id, billing_access(array[id])";
    assert_eq!(db.column(answers).await, json!([[true, false], [true, null], [true, null], [true, null]]));
    let left = "select remaining from billing_usage('{changed, renewed}') where meter = 'calls'";
    let details =
        "(select p::text from payments p union all select e::text from webhook_events e) it (it) where it ~ 'SECRET'";
    assert_eq!((db.column(left).await, db.count(details).await), (json!([500, 0]), 2));
    db.push(Path::new(PROJECT_DIR)).unwrap();
    assert_eq!(db.column(answers).await, json!([[true, true], [false, null], [false, null], [true, null]]));
    assert_eq!((db.column(left).await, db.count(details).await), (json!([10, 500]), 0));
    assert_eq!(db.value("select tier from billing_access('{lifted}')").await, "pro");
}

#[tokio::test]
async fn an_apps_own_billing_accounts_stops_the_upgrade_before_it_changes_anything() {
    let db = version_2_with_rows().await;
    db.run("create table billing_accounts (id integer)").await;
    assert!(db.push(Path::new(PROJECT_DIR)).unwrap_err().contains("public.billing_accounts"));
    assert_eq!(db.count("supabase_migrations.schema_migrations").await as usize, RELEASES[1].0);
}

#[tokio::test]
async fn a_name_that_the_app_has_taken_stops_the_upgrade_until_it_is_free() {
    let db = version_1_with_rows().await;
    db.run("create table products as select 'mine' as name").await;
    assert!(db.push(Path::new(PROJECT_DIR)).unwrap_err().contains("public.products"));
    assert_eq!(db.value("billing_schema_version()").await, 1);

    db.run("alter table products rename to my_products").await;
    db.push(Path::new(PROJECT_DIR)).unwrap();
    assert_eq!(
        db.row("select name, billing_schema_version() from my_products").await,
        json!({"name": "mine", "billing_schema_version": 4})
    );
}

const EXPORT: [&str; 3] = ["schema", "--out", "supabase/migrations"];

#[tokio::test]
async fn who_pushed_from_our_checkout_gets_the_history_into_the_apps_folder() {
    let ((app, migrations), db) = (app_folder(), version_1_with_rows().await);
    fs::write(migrations.join("20250101000000_notes.sql"), "create table notes (id integer)").unwrap();
    assert!(db.push(app.path()).is_err());

    db.cli(app.path(), &["migration", "fetch"]).unwrap();
    let written = Ran::in_dir(app.path(), &EXPORT, &[]).await.ok().stdout;
    assert!(written.lines().all(|file| file.contains("_dodo_v")), "{written}");
    db.cli(app.path(), &["db", "push", "--include-all"]).unwrap();
    assert_eq!((db.count("notes").await, db.value("billing_schema_version()").await), (0, json!(4)));
}

#[tokio::test]
async fn a_squashed_history_gets_only_what_came_after_it() {
    let ((app, migrations), db) = (app_folder(), version_1_with_rows().await);
    // The part of pg_dump's output that tells, under the name of the last file squashed.
    let dump = r#"CREATE OR REPLACE FUNCTION "public"."billing_schema_version"() RETURNS integer
        LANGUAGE "sql" STABLE SET "search_path" TO '' RETURN 1;"#;
    fs::write(migrations.join("20261221000014_dodo_reports.sql"), dump).unwrap();
    db.run("delete from supabase_migrations.schema_migrations where version < '20261221000014'").await;

    Ran::in_dir(app.path(), &[&EXPORT[..], &["--schema", "billing"]].concat(), &[])
        .await
        .failed_with("--schema public");
    let written = Ran::in_dir(app.path(), &EXPORT, &[]).await.ok().stdout;
    assert_eq!(written.lines().count(), sql_files("migrations").len() - RELEASES[0].0);
    assert!(Ran::in_dir(app.path(), &EXPORT, &[]).await.ok().stdout.contains("has every migration"));
    db.push(app.path()).unwrap();
    assert_eq!(db.value("billing_schema_version()").await, 4);
}

#[tokio::test]
async fn an_apps_own_columns_break_nothing_even_if_named_as_our_variables() {
    let (db, dodo) = (version_1_with_rows().await, Dodo::start().await);
    let sql: String = sql_files("schemas").iter().map(|file| fs::read_to_string(file).unwrap()).collect();
    let code = sql.lines().map(|line| line.split("--").next().unwrap());
    let words: BTreeSet<_> = code
        .flat_map(|line| line.split(|c: char| !c.is_ascii_lowercase() && c != '_'))
        .filter(|word| word.len() > 2)
        .collect();
    let ours = Database::migrated().await.column("select attname from pg_attribute where attrelid = any (array['users', 'customers', 'subscriptions', 'payments', 'webhook_events']::regclass[])").await;
    let theirs = words.iter().filter(|word| **word == "id" || !ours.as_array().unwrap().contains(&json!(word)));
    let columns = Vec::from_iter(theirs.map(|word| format!("add if not exists \"{word}\" point"))).join(", ");
    for table in ["users", "customers", "subscriptions", "payments", "webhook_events"] {
        db.run(&format!("alter table {table} {columns}")).await;
    }
    db.push(Path::new(PROJECT_DIR)).unwrap();
    db.add_auth_users().await;
    db.run("insert into packs values ('pdt_pack', 'calls', 10)").await;

    let project = Project::on(db, &dodo.settings()).await;
    let events =
        [Event::subscription("on_hold", "a"), Event::purchase("pdt_pack", "a").by("a"), Event::dispute("won", "a")];
    project.apply(events.clone()).await;
    dodo.knows(events);
    project.post("/me/checkout", "linked", json!({"product_id": "pdt_team"})).await.ok();
    for command in [
        "link --owners",
        "link --by-email",
        "link b cus_a",
        "move sub_a a",
        "show a",
        "show a@example.com",
        "doctor --json",
        "erase a",
        "sync",
    ] {
        let ran = project.command(&Vec::from_iter(command.split(' '))).await;
        assert!(
            ran.code == 0 || ran.stdout.contains("\"grants\"") && !ran.stdout.contains("PostgREST:"),
            "{command}: {}{}",
            ran.stdout,
            ran.stderr
        );
    }
    project
        .db
        .run("update packs set amount = 20; update tiers set rank = rank; select billing_claim_refetches(1)")
        .await;
    project.replay_all().await;
    assert_eq!([project.tier("linked").await, project.tier("a").await], ["pro", "hobby"]);
}
