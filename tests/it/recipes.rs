//! The manual's SQL, run as it is printed, with billing in either schema.

use reqwest::Method;
use tokio_postgres::SimpleQueryMessage;

use crate::{
    changes::settled,
    linking::id,
    prelude::*,
    support::{database::app_folder, stack::postgres::SUPERUSER, tokens::hs256},
};

/// Runs the page's block of SQL that has these words, as Supabase's SQL editor would.
pub async fn follow(db: &Database, page: &str, words: &str) {
    let editor = db.connect("postgres").await;
    editor.batch_execute(recipe(page, words)).await.unwrap_or_else(|error| panic!("{words}: {error:?}"));
    assert_eq!(editor.query_one("select current_schema::text", &[]).await.unwrap().get::<_, &str>(0), "public");
}

pub fn recipe<'a>(page: &'a str, words: &str) -> &'a str {
    let mut blocks = page.split("```sql\n").skip(1).map(|rest| rest.split("```").next().unwrap());
    blocks.find(|block| block.contains(words)).expect(words)
}

/// Runs the block, and gives the first column of its last query.
pub async fn listed_by(db: &Database, page: &str, words: &str) -> Vec<String> {
    let mut rows = Vec::new();
    for message in db.connect("postgres").await.simple_query(recipe(page, words)).await.unwrap() {
        match message {
            SimpleQueryMessage::RowDescription(_) => rows.clear(),
            SimpleQueryMessage::Row(row) => rows.extend(row.get(0).map(String::from)),
            _ => {}
        }
    }
    rows
}

/// With the products of `docs/deploy.md` mapped.
pub async fn install(db: Database, schema: &str, settings: &[(&'static str, String)]) -> Project {
    let (app, _) = app_folder();
    Ran::in_dir(app.path(), &["schema", "--schema", schema, "--out", "supabase/migrations"], &[]).await.ok();
    db.push(app.path()).unwrap();
    db.run("set search_path = billing, public").await;
    follow(&db, include_str!("../../docs/deploy.md"), "insert into plans").await;
    Project::on(db, &[settings, &[("SUPABASE_SCHEMA", schema.into())]].concat()).await
}

pub async fn in_either_schema(check: impl AsyncFn(Project, &str)) {
    for schema in ["public", "billing"] {
        let db = Database::empty().await;
        db.add_auth_users().await;
        db.run(
            "create function auth.jwt() returns jsonb return current_setting('request.jwt.claims')::jsonb;
            create function auth.uid() returns uuid return (auth.jwt() ->> 'sub')::uuid; grant usage on schema auth to public",
        )
        .await;
        check(install(db, schema, &[]).await, schema).await;
    }
}

pub fn subscriber(who: &str, user: &str) -> Event {
    Event::subscription("active", who).on("pro_monthly").by(user)
}

#[tokio::test]
async fn the_trigger_on_auth_users_asks_for_an_erasure_on_either_kind_of_delete() {
    in_either_schema(async |project, _| {
        let db = &project.db;
        follow(db, include_str!("../../docs/erasure.md"), "create trigger").await;
        db.run("insert into auth.users select gen_random_uuid(), unnest('{hard, soft, kept}'::text[]); grant all on auth.users to supabase_auth_admin").await;
        let deleted = db.column("select id from auth.users where email <> 'kept' order by id").await;

        let as_auth = "set role supabase_auth_admin; delete from auth.users where email = 'hard';
            update auth.users set deleted_at = case when email = 'soft' then now() end";
        db.connect(SUPERUSER).await.batch_execute(as_auth).await.unwrap();
        assert_eq!(db.column("select user_id from erasures order by user_id").await, deleted);
    })
    .await;
}

#[tokio::test]
async fn the_policy_keeps_oauth_clients_out_of_the_tables_and_leaves_them_the_gate() {
    in_either_schema(async |project, schema| {
        follow(&project.db, include_str!("../../docs/database.md"), "client_id").await;
        project.db.run(&format!("insert into auth.users values ('{}')", id(1))).await;
        project.apply([subscriber("a", &id(1))]).await;

        let mut claims = project.claims(&id(1));
        for (client, rows) in [(Value::Null, json!([{"status": "active"}])), (json!("theirs"), json!([]))] {
            claims["client_id"] = client;
            let get = |path| {
                send(project.rest(Method::GET, path, None).header("Accept-Profile", schema).bearer_auth(hs256(&claims)))
            };
            assert_eq!(
                (get("/subscriptions?select=status").await.ok(), get("/rpc/has_tier?tier=pro").await.ok()),
                (rows, json!(true))
            );
        }
        assert!(!project.command(&["doctor"]).await.ok().stdout.contains("warning"));
    })
    .await;
}

#[tokio::test]
async fn the_gate_shows_a_paying_user_their_own_rows() {
    in_either_schema(async |project, _| {
        let reports = "create table public.reports (owner uuid); alter table reports enable row level security;
            grant select on reports to authenticated; notify pgrst, 'reload schema'";
        project.db.run(&format!("{reports}; insert into reports values ('{}'), ('{}')", id(1), id(2))).await;
        follow(&project.db, include_str!("../../docs/gating.md"), "create policy").await;
        project.apply([subscriber("a", &id(1))]).await;
        let read = |n| send(project.rest(Method::GET, "/reports", Some(&id(n))));
        until("PostgREST has the table", async || read(1).await.status == 200).await;
        assert_eq!([read(1).await.ok(), read(2).await.ok()], [json!([{"owner": id(1)}]), json!([])]);
    })
    .await;
}

#[tokio::test]
async fn an_app_that_moves_in_keeps_its_balances_and_grants_no_past_payment_twice() {
    in_either_schema(async |project, _| {
        let page = include_str!("../../docs/usage.md");
        project.apply([Event::purchase("pdt_credits", "a").by("a")]).await;
        project.db.run("create table public.profiles as select 'a' as id, 400 as credits").await;
        for words in ["insert into packs", "billing_credit", "billing_credit"] {
            follow(&project.db, page, words).await;
        }
        assert_eq!(project.get("/me/usage", "a").await.ok()["meters"][0]["remaining"], 410);
    })
    .await;
}

#[tokio::test]
async fn an_apps_plan_column_is_filled_and_then_follows() {
    in_either_schema(async |project, _| {
        let (db, [early, late]) = (&project.db, [1, 2].map(id));
        db.run("create table public.profiles (id uuid primary key, plan text default 'hobby')").await;
        db.run(&format!("insert into profiles values ('{early}', 'hobby'), ('{late}', 'never paid for')")).await;
        project.apply([subscriber("a", &early)]).await;
        settled(db).await;
        follow(db, include_str!("../../docs/changes.md"), "create trigger").await;
        let plans = async || db.column("select plan from profiles order by id").await;
        assert_eq!(plans().await, json!(["pro", "hobby"]));

        let ended = Event::subscription("expired", "a").at(0);
        project
            .apply([ended, Event::purchase("pdt_team_monthly", "b").by(&late), subscriber("typed", "no uuid")])
            .await;
        settled(db).await;
        assert_eq!((plans().await, db.count("billing_accounts").await), (json!(["hobby", "team"]), 3));
    })
    .await;
}

#[tokio::test]
async fn a_quota_carries_over_as_what_was_used() {
    for (words, listed) in [("greatest(p.credits", "saver"), ("least(p.used", "over")] {
        in_either_schema(async |project, _| {
            let page = include_str!("../../docs/usage.md");
            follow(&project.db, page, "insert into packs").await;
            let profiles = "create table public.profiles (id, credits, used) as
                values ('a', 70, 30), ('saver', 120, 0), ('over', 0, 130), ('unlimited', 999999, 5)";
            project.db.run(profiles).await;
            project.apply(["a", "saver", "over"].map(|user| subscriber(user, user))).await;
            project.apply([subscriber("unlimited", "unlimited").on("team_monthly")]).await;
            assert_eq!(listed_by(&project.db, page, words).await, [listed]);
            let left = "select jsonb_build_array(remaining, credits) from billing_usage('{a, saver, over, unlimited}')";
            assert_eq!(project.db.column(left).await, json!([[70, 0], [0, 0], [100, 0], [null, 0]]));
        })
        .await;
    }
}

#[tokio::test]
async fn columns_behind_a_guard_are_filled_through_the_apps_own_function() {
    in_either_schema(async |project, _| {
        let (db, page) = (&project.db, include_str!("../../docs/changes.md"));
        db.run(include_str!("fixtures/guarded_profiles.sql")).await;
        project.apply([subscriber("a", &id(1))]).await;
        settled(db).await;
        follow(db, page, "copy_plan").await;
        assert_eq!(listed_by(db, page, "expected_plan").await.len(), 2);
        follow(db, page, "copy_account").await;
        assert_eq!(listed_by(db, page, "expected_plan").await, [""; 0]);

        project.apply([subscriber("a", &id(1)).billed(-HOUR, 30 * DAY).at(0)]).await;
        settled(db).await;
        assert_eq!(listed_by(db, page, "expected_plan").await, [""; 0]);
        assert_eq!(db.column("select status from profiles order by id").await, json!(["active", "inactive"]));
    })
    .await;
}
