//! No everyday call reads more rows as the tables grow, even if Postgres has never analyzed them.

use tokio_postgres::Client;

use crate::{prelude::*, support::stack::postgres::SUPERUSER};

const USERS: i64 = 3000;

/// What PostgREST runs for the webhooks of the users `first` to `last`, on day `day` of their plan.
fn deliveries(first: i64, last: i64, day: i64, status: &str) -> String {
    format!(
        "with buyer as (select 'u' || n as id, 'msg_{status}{day}_' || n as delivery, date_trunc('day', now()) + interval '{day} days' as seen
            from generate_series({first}, {last}) n),
        customer as (insert into customers (dodo_customer_id, email, event_at, event_tiebreak, delivery_id)
            select 'cus_' || id, id, seen, '0', delivery from buyer on conflict (dodo_customer_id) do update set event_at = excluded.event_at)
        insert into subscriptions (subscription_id, customer_id, claimed_user_id, claimed_at, status, product_id, payment_period_interval,
            trial_period_days, created_at, previous_billing_date, next_billing_date, event_at, event_tiebreak, delivery_id)
        select 'sub_' || id, 'cus_' || id, id, seen, '{status}', 'pdt_pro', 'Day', 1, '2000-01-01', seen, seen + interval '1 day', seen, '{status}', delivery from buyer
        on conflict (subscription_id) do update set (status, previous_billing_date, next_billing_date, event_at, event_tiebreak)
            = (excluded.status, excluded.previous_billing_date, excluded.next_billing_date, excluded.event_at, excluded.event_tiebreak);
        insert into payments (payment_id, subscription_id, customer_id, status, total_amount, created_at, event_at, event_tiebreak, delivery_id)
        select 'pay_{status}{day}_' || n, 'sub_u' || n, 'cus_u' || n, 'succeeded', 900, now(), now(), '4', 'msg' from generate_series({first}, {last}) n where {day} >= 0
        on conflict (payment_id) do update set event_at = excluded.event_at;
        insert into webhook_events (webhook_id, processed) select 'msg_{status}{day}_' || n, true from generate_series({first}, {last}) n
        on conflict (webhook_id) do update set last_attempt_at = now();"
    )
}

/// Everything that happens for one user, with a name for each.
fn calls(user: i64) -> Vec<(&'static str, String)> {
    let reversal = format!(
        "insert into refunds (refund_id, payment_id, status, event_at, event_tiebreak) values ('ref_{user}', 'pay_active0_{user}', 'succeeded', now(), '3')"
    );
    let review = || "select billing_review(true)".to_owned();
    vec![
        ("a first purchase", deliveries(user, user, 0, "active")),
        ("its review", review()),
        ("a read", format!("select billing_access('{{u{user}}}')")),
        ("has_tier", format!("select has_tier('team') from set_config('request.jwt.claim.sub', 'u{user}', true)")),
        ("a spend", format!("select billing_spend('u{user}', 'calls', 1, 'key')")),
        ("usage", format!("select billing_usage('{{u{user}}}')")),
        ("offers", format!("select billing_standing('u{user}')")),
        ("a renewal", deliveries(user, user, 1, "active")),
        ("a hold", deliveries(user, user, 2, "on_hold")),
        ("a refund", reversal),
        ("their review", review()),
        ("a notice", "select billing_claim_notices('[]', 1)".into()),
        ("the question of what is due", "select billing_due_work(20)".into()),
    ]
}

/// The rows that `sql` reads, and from which table or index.
async fn rows_read(client: &Client, sql: &str) -> (i64, String) {
    let counts = "select relname::text, pg_stat_get_xact_tuples_returned(oid) from pg_class
        where relnamespace in ('public'::regnamespace, 'dodo_internal'::regnamespace) order by oid";
    client.batch_execute("begin").await.unwrap();
    let before = client.query(counts, &[]).await.unwrap();
    client.batch_execute(sql).await.unwrap();
    let after = client.query(counts, &[]).await.unwrap();
    client.batch_execute("commit").await.unwrap();
    let read = before
        .iter()
        .zip(&after)
        .map(|(before, after)| (after.get::<_, String>(0), after.get::<_, i64>(1) - before.get::<_, i64>(1)));
    let read = Vec::from_iter(read.filter(|(_, rows)| *rows > 0));
    (read.iter().map(|(_, rows)| rows).sum(), format!("{read:?}"))
}

async fn never_analyzed() -> Database {
    let db = Database::migrated().await;
    let stop =
        "select string_agg(format('alter table %s set (autovacuum_enabled = off)', oid::regclass), ';') from pg_class
        where relkind = 'r' and relnamespace in ('public'::regnamespace, 'dodo_internal'::regnamespace)";
    db.run(db.value(stop).await.as_str().unwrap()).await;
    db.add_plans().await;
    db.run("insert into allowances values ('pro', 'calls', 100, 'day')").await;
    db
}

/// The first scan after a bulk write steps over its dead rows, once. A vacuum would also tell Postgres the sizes.
async fn step_over_dead_rows(db: &Database) {
    // Rows count as dead only once no transaction of any test's database is older.
    let is_oldest = format!(
        "pg_snapshot_xmin(pg_current_snapshot()) > '{}'",
        db.value("pg_current_xact_id()").await.as_str().unwrap()
    );
    until("older transactions end", async || db.value(&is_oldest).await == true).await;
    db.run("select billing_due_work(20), billing_review(true), billing_claim_notices('[]', 1)").await;
}

#[tokio::test]
async fn among_thousands_of_users_each_call_reads_few_rows() {
    let db = never_analyzed().await;
    // This connection keeps the plans that it made while the tables were empty.
    let early = db.connect(SUPERUSER).await;
    for (_, sql) in (1..=6).flat_map(calls) {
        early.batch_execute(&sql).await.unwrap();
    }
    db.run(&[deliveries(101, USERS, -1, "active"), deliveries(101, USERS, 0, "active")].concat()).await;
    let (step, sources) = rows_read(&early, "select billing_review(true)").await;
    assert!(step < 500 * 40, "a step of reviews read {sources}");
    until("all are reviewed", async || db.value("billing_review(true)").await["wait"].as_f64() > Some(0.0)).await;
    db.run("update billing_changes set next_attempt_at = null where true").await;

    for (user, client) in [(7, early), (8, db.connect(SUPERUSER).await)] {
        step_over_dead_rows(&db).await;
        for (name, sql) in calls(user) {
            let (rows, sources) = rows_read(&client, &sql).await;
            assert!(rows < 200, "{name} read {sources}");
        }
    }
}

#[tokio::test]
async fn a_daily_plan_reads_no_more_states_in_its_third_year_than_in_its_first() {
    let db = never_analyzed().await;
    let mut read = Vec::new();
    for (user, days) in [(1, 200), (2, 900)] {
        db.run(&String::from_iter((-days..-1).map(|day| deliveries(user, user, day, "active")))).await;
        let (_, sources) = rows_read(&db.client, &deliveries(user, user, -1, "active")).await;
        let states = sources.split_once("subscription_states_pkey\", ").unwrap().1.split(')').next().unwrap();
        read.push(states.parse::<i64>().unwrap());
    }
    assert!(read[0] < 120 && read[1] == read[0], "{read:?}");
}
