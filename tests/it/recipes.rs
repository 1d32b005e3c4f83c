//! The manual's SQL, run as it is printed.

use reqwest::Method;

use crate::{
    prelude::*,
    support::{stack::postgres::SUPERUSER, tokens::hs256},
};

/// The page's block of SQL that has these words.
fn recipe<'a>(page: &'a str, words: &str) -> &'a str {
    let mut blocks = page.split("```sql\n").skip(1).map(|rest| rest.split("```").next().unwrap());
    blocks.find(|block| block.contains(words)).expect(words)
}

#[tokio::test]
async fn the_trigger_on_auth_users_asks_for_an_erasure_on_either_kind_of_delete() {
    let db = Database::migrated().await;
    db.add_auth_users().await;
    db.run(recipe(include_str!("../../docs/erasure.md"), "create trigger")).await;
    db.run(
        "insert into auth.users select gen_random_uuid(), unnest('{hard, soft, kept}'::text[]);
        grant usage on schema auth to supabase_auth_admin; grant all on auth.users to supabase_auth_admin",
    )
    .await;
    let deleted = db.column("select id from auth.users where email <> 'kept' order by id").await;

    let as_auth = "set role supabase_auth_admin; delete from auth.users where email = 'hard';
        update auth.users set deleted_at = case when email = 'soft' then now() end";
    db.connect(SUPERUSER).await.batch_execute(as_auth).await.unwrap();
    assert_eq!(db.column("select user_id from erasures order by user_id").await, deleted);
}

#[tokio::test]
async fn the_policy_keeps_oauth_clients_out_of_the_tables_and_leaves_them_the_gate() {
    let project = Project::start().await;
    let jwt = "create schema auth; create function auth.jwt() returns jsonb return current_setting('request.jwt.claims')::jsonb";
    project.db.run(jwt).await;
    project.db.run(recipe(include_str!("../../docs/database.md"), "client_id")).await;
    project.apply([Event::subscription("active", "a").by("a")]).await;

    let mut claims = project.claims("a");
    for (client, rows) in [(Value::Null, json!([{"status": "active"}])), (json!("theirs"), json!([]))] {
        claims["client_id"] = client;
        let get = |path| send(project.rest(Method::GET, path, None).bearer_auth(hs256(&claims)));
        assert_eq!(
            (get("/subscriptions?select=status").await.ok(), get("/rpc/has_tier?tier=pro").await.ok()),
            (rows, json!(true))
        );
    }
    assert!(!project.command(&["doctor"]).await.ok().stdout.contains("warning"));
}

#[tokio::test]
async fn an_app_that_moves_in_keeps_its_balances_and_grants_no_past_payment_twice() {
    let (project, page) = (Project::start().await, include_str!("../../docs/usage.md"));
    project.apply([Event::purchase("pdt_credits", "a").by("a")]).await;
    project.db.run("create table profiles as select 'a' as id, 400 as credits").await;
    project.db.run(recipe(page, "insert into packs")).await;
    for _ in 0..2 {
        project.db.run(recipe(page, "billing_credit")).await;
    }
    assert_eq!(project.get("/me/usage", "a").await.ok()["meters"][0]["remaining"], 410);
}

#[tokio::test]
async fn an_apps_plan_column_is_filled_and_then_follows() {
    let (project, [early, late]) =
        (Project::start().await, [1, 2].map(|n| format!("00000000-0000-0000-0000-00000000000{n}")));
    let profiles = format!(
        "create table profiles (id uuid primary key, plan text default 'hobby'); insert into profiles values ('{early}'), ('{late}')"
    );
    project.db.run(&profiles).await;
    project.apply([Event::subscription("active", "a").by(&early)]).await;
    crate::changes::settled(&project.db).await;
    project.db.run(recipe(include_str!("../../docs/changes.md"), "create trigger")).await;
    let plans = async || project.db.column("select plan from profiles order by id").await;
    assert_eq!(plans().await, json!(["pro", "hobby"]));

    project.apply([Event::subscription("expired", "a").at(0), Event::purchase("pdt_team", "b").by(&late)]).await;
    project.apply([Event::subscription("active", "typed").by("no uuid")]).await;
    crate::changes::settled(&project.db).await;
    assert_eq!((plans().await, project.db.count("billing_accounts").await), (json!(["hobby", "team"]), 3));
}
