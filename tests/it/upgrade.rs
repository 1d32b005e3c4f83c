//! What a release stored opens whole under today's migrations.

use std::{fs, path::Path};

use sha2::{Digest, Sha256};

use crate::{
    prelude::*,
    support::database::{PROJECT_DIR, scratch, sql_files},
};

/// For each released schema version: how many migrations it has, and the SHA-256 of them all.
const RELEASES: [(usize, &str); 1] = [(14, "04e8fde4b1c95c2babae266fad4c15aa1b93d721ab8a0ab8411485f50b37defe")];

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

async fn version_1_with_rows() -> Database {
    let (release, db) = (scratch(), Database::empty().await);
    let migrations = release.path().join("supabase/migrations");
    fs::create_dir_all(&migrations).unwrap();
    fs::write(release.path().join("supabase/config.toml"), "project_id = \"app\"").unwrap();
    for file in &sql_files("migrations")[..RELEASES[0].0] {
        fs::copy(file, migrations.join(file.file_name().unwrap())).unwrap();
    }
    db.push(release.path()).unwrap();
    db.add_plans().await;
    db.run(include_str!("fixtures/version_1.sql")).await;
    db
}

#[tokio::test]
async fn every_row_and_answer_of_version_1_is_whole_after_the_push() {
    let db = version_1_with_rows().await;
    let each_relation = "select format('select %s from %I', string_agg(quote_ident(column_name), ','), table_name)
        from information_schema.columns where table_schema = 'public' group by table_name";
    let mut queries: Vec<String> = serde_json::from_value(db.column(each_relation).await).unwrap();
    queries.push(
        "select user_id, tier, rank, active, features, subscription ->> 'subscription_id' as shown,
            subscription ->> 'access_ends_at' as ends from billing_access(array(select supabase_user_id from users))"
            .into(),
    );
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
async fn a_name_that_the_app_has_taken_stops_the_upgrade_until_it_is_free() {
    let db = version_1_with_rows().await;
    db.run("create table products as select 'mine' as name").await;
    assert!(db.push(Path::new(PROJECT_DIR)).unwrap_err().contains("public.products"));
    assert_eq!(db.value("billing_schema_version()").await, 1);

    db.run("alter table products rename to my_products").await;
    db.push(Path::new(PROJECT_DIR)).unwrap();
    assert_eq!(
        db.row("select name, billing_schema_version() from my_products").await,
        json!({"name": "mine", "billing_schema_version": 2})
    );
}
