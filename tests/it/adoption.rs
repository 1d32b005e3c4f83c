//! `supabase db push` on a database that one of Dodo's samples already uses.

use std::path::Path;

use crate::{
    prelude::*,
    support::database::{GRANT_EVERYTHING, PROJECT_DIR},
};

const STARTER: &str = include_str!("fixtures/starter.sql");
const EDGE_FUNCTION: &str = include_str!("fixtures/edge_function.sql");

async fn holding(sql: &str) -> Database {
    let db = Database::empty().await;
    db.run(&format!("{GRANT_EVERYTHING}{sql}")).await;
    db
}

async fn adopt(db: Database) -> Project {
    db.push(Path::new(PROJECT_DIR)).unwrap();
    Project::on(db, &[]).await
}

#[tokio::test]
async fn the_starters_rows_stay_and_tiers_are_right_at_once() {
    let db = holding(STARTER).await;
    let columns = "select table_name, column_name from information_schema.columns where table_schema = 'public'";
    db.run(&format!("create temporary table columns_before as {columns}")).await;
    let project = adopt(db).await;
    let db = &project.db;

    assert_eq!(db.rows(&format!("select * from columns_before except {columns}")).await, json!([]));
    let users = ["paying", "downgraded", "lapsed", "new"];
    assert_eq!(join_all(users.map(|user| project.tier(user))).await, ["paid", "paid", "hobby", "hobby"]);
    let current = join_all(users.map(|user| db.current_subscription(user))).await;
    assert_eq!(json!(current), json!(["sub_paying", "sub_downgraded", null, null]));
    let payment = db.row("select total_amount, tax, p.user_id, recurring_pre_tax_amount, notes from payments p join subscriptions using (subscription_id)").await;
    let expected = json!({"total_amount": 123_456_792, "tax": 1_234_567, "user_id": "paying", "recurring_pre_tax_amount": 16_777_216, "notes": "kept"});
    assert_eq!(payment, expected);
    assert_eq!(db.count("revenue join invoices on total > 0").await, 1);
    project.command(&["doctor"]).await.ok();
}

#[tokio::test]
async fn the_starters_app_and_new_events_both_keep_working() {
    let project = adopt(holding(STARTER).await).await;
    project.apply([Event::subscription("pending", "paying").at(-30 * DAY)]).await;
    assert_eq!(project.tier("paying").await, "paid", "a stale retry loses to the adopted row");
    project.apply([Event::subscription("expired", "paying"), Event::purchase("pdt_ebook", "once").by("buyer")]).await;
    assert_eq!(project.tier("paying").await, "hobby");
    assert_eq!(project.db.count("subscriptions where notes = 'kept'").await, 3);

    project.apply([Event::subscription("active", "later")]).await;
    project.db.run("insert into users values ('later', 'cus_later', '', now(), now(), null, 'nick')").await;
    assert_eq!(project.db.current_subscription("later").await, "sub_later");
}

/// As the edge function logged it.
async fn log(db: &Database, event: &Event, processed: bool, days_ago: i64) {
    let insert = "insert into webhook_events (webhook_id, event_type, data, processed, created_at)
        values (nullif($1, ''), $2, $3::text::jsonb, $4, $5::text::timestamptz)";
    let event_type = event.body["type"].as_str();
    db.client
        .execute(insert, &[&event.id, &event_type, &event.data().to_string(), &processed, &at(-days_ago * DAY)])
        .await
        .unwrap();
}

#[tokio::test]
async fn the_edge_functions_rows_move_and_a_view_keeps_their_shape() {
    let db = holding(EDGE_FUNCTION).await;
    log(&db, &Event::subscription("active", "paying").by("paying"), true, 5).await;
    let (old_rows, old_view) =
        ("select * from subscriptions order by id", "select * from active_emails order by email");
    let before = (db.rows(old_rows).await, db.rows(old_view).await);
    let project = adopt(db).await;
    let db = &project.db;

    assert_eq!(
        (db.rows(&old_rows.replace("subscriptions", "subscriptions_legacy")).await, db.rows(old_view).await),
        before
    );
    let account = project.account("paying").await;
    assert_eq!([&account["tier"], &account["subscription"]["payment_frequency_interval"]], ["paid", "month"]);
    db.link("recovered", "cus_recovered").await;
    assert_eq!(project.tier("recovered").await, "paid");

    project.apply([Event::subscription("paused", "paying"), Event::subscription("active", "new")]).await;
    assert_eq!(db.count("seats join subscriptions on id = subscription").await, 3);
    let joined = "subscriptions_legacy s join customers c on c.id = s.customer_id where billing_interval = 'month' and amount = 1500";
    assert_eq!([db.count(joined).await, db.count("active_emails").await], [4, 3]);
    project.command(&["doctor"]).await.ok();
}

#[tokio::test]
async fn the_edge_functions_log_still_deduplicates_and_its_lost_events_are_replayed() {
    let db = holding(EDGE_FUNCTION).await;
    let applied = Event::subscription("active", "paying");
    log(&db, &applied, true, 5).await;
    log(&db, &Event::subscription("active", "failed"), false, 4).await;
    // It marked these processed without storing them. The hold ended before the row was last written.
    log(&db, &Event::subscription("expired", "expired"), true, 3).await;
    log(&db, &Event::subscription("on_hold", "recovered"), true, 8).await;
    log(&db, &Event { id: String::new(), ..Event::payment("succeeded", "paying") }, true, 5).await;
    let project = adopt(db).await;

    assert_eq!(project.deliver(&applied).await.ok()["message"], "Webhook already processed");
    project.command(&["replay"]).await.ok();
    let statuses = project.db.value("select json_object_agg(subscription_id, status) from subscriptions").await;
    assert_eq!(
        statuses,
        json!({"sub_paying": "active", "sub_failed": "active", "sub_expired": "expired", "sub_recovered": "active"})
    );
    assert_eq!([project.db.count("payments").await, project.db.count("webhook_events where processed").await], [1, 5]);
}

#[tokio::test]
async fn a_push_that_would_do_damage_stops_and_changes_nothing() {
    let fraction = format!("{STARTER}; update payments set tax = 19.5");
    for (sql, advice) in [
        ("create table users (id uuid primary key, email text)", "dodo-supabase schema --schema billing"),
        ("create table plans (product_id text, tier text)", "public.plans"),
        (&fraction, "holds fractions"),
    ] {
        let db = holding(sql).await;
        let objects =
            "select attrelid::regclass::text, attname, atttypid from pg_attribute join pg_class c on c.oid = attrelid
            where relnamespace in (to_regnamespace('public'), to_regnamespace('dodo_internal')) order by 1, 2";
        let before = db.rows(objects).await;
        let said = db.push(Path::new(PROJECT_DIR)).unwrap_err();
        assert!(said.contains(advice), "{said}");
        assert_eq!(db.rows(objects).await, before);
    }
}
