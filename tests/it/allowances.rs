//! Spending from an allowance.

use crate::prelude::*;

/// Pro has 100 calls a month, and team 500.
pub async fn metered() -> Project {
    let project = Project::start().await;
    project
        .db
        .run("insert into allowances values ('pro', 'calls', 100, 'month'), ('team', 'calls', 500, 'month')")
        .await;
    project
}

pub async fn spend(project: &Project, user: &str, amount: i64, key: &str) -> Value {
    let (status, reply) =
        project.rpc("billing_spend", json!({"user_id": user, "meter": "calls", "amount": amount, "key": key})).await;
    assert_eq!(status, 200, "{reply}");
    reply
}

pub async fn usage(project: &Project, user: &str) -> Value {
    project.db.row(&format!("select * from billing_usage('{{{user}}}') where meter = 'calls'")).await
}

pub async fn remaining(project: &Project, user: &str) -> Value {
    usage(project, user).await["remaining"].take()
}

/// Moves all that was spent into the past, as if this much time had gone by.
pub async fn let_pass(project: &Project, time: &str) {
    let shift = format!(
        "update ledger_entries set created_at = created_at - interval '{time}';
        update dodo_internal.meters set counted_from = null, known_during = null"
    );
    project.db.run(&shift).await;
}

fn on(name: &str, plan: &str, time: i64) -> Event {
    Event::subscription(name, "a").by("a").at(time).with(json!({"product_id": format!("pdt_{plan}")}))
}

#[tokio::test]
async fn of_200_spends_of_3_at_once_33_are_ok() {
    let project = metered().await;
    project.apply([on("active", "pro", -HOUR)]).await;
    let replies = join_all((0..200).map(async |n| spend(&project, "a", 3, &format!("job{n}")).await)).await;
    assert_eq!(
        (replies.iter().filter(|reply| reply["ok"] == true).count(), remaining(&project, "a").await),
        (33, json!(1))
    );
}

#[tokio::test]
async fn no_event_refills_and_a_change_that_keeps_the_dates_moves_only_the_limit() {
    let project = metered().await;
    project.apply([on("active", "pro", -HOUR)]).await;
    spend(&project, "a", 80, "first").await;
    project.apply(["renewed", "updated", "active"].map(|name| on(name, "pro", -50))).await;
    assert_eq!(remaining(&project, "a").await, 20);

    project.apply([on("plan_changed", "team", -40)]).await;
    assert_eq!(remaining(&project, "a").await, 420);
    let resets_at = at(20 * DAY).replace('Z', "+00:00");
    assert_eq!(
        spend(&project, "a", 220, "second").await,
        json!({"ok": true, "remaining": 200, "resets_at": resets_at})
    );
    project.apply([on("plan_changed", "pro", -30)]).await;
    let expected = json!({
        "user_id": "a", "meter": "calls", "remaining": 0, "allowance": 100, "used": 300, "credits": 0,
        "resets_at": at(20 * DAY),
    });
    assert_eq!(usage(&project, "a").await, expected);
}

#[tokio::test]
async fn the_free_tier_once_and_unlimited() {
    let project = metered().await;
    project.db.run("insert into allowances values ('hobby', 'calls', 5, 'once'), ('paid', 'calls', null, 'day')").await;
    assert_eq!(spend(&project, "a", 4, "first").await, json!({"ok": true, "remaining": 1, "resets_at": null}));
    let_pass(&project, "2 years").await;

    project.db.run("insert into manual_grants values ('a', 'paid')").await;
    let reply = spend(&project, "a", 1_000_000, "second").await;
    assert_eq!(
        json!([reply["ok"], reply["remaining"], usage(&project, "a").await["used"]]),
        json!([true, null, 1_000_000])
    );
    for key in ["vast", "vaster"] {
        assert_eq!(spend(&project, "a", i64::MAX, key).await["ok"], true);
    }
    assert_eq!(usage(&project, "a").await["used"], i64::MAX);
    project.db.run("delete from manual_grants").await;
    assert_eq!(remaining(&project, "a").await, 1);
}

#[tokio::test]
async fn a_key_is_one_users_and_is_used_up_only_by_a_spend() {
    let project = metered().await;
    project
        .db
        .run("insert into allowances values ('hobby', 'calls', 5, 'month'), ('hobby', 'images', 5, 'month')")
        .await;
    for (user, amount, ok, left) in [("a", 6, false, 5), ("a", 5, true, 0), ("a", 5, true, 0), ("b", 2, true, 3)] {
        let reply = spend(&project, user, amount, "job").await;
        assert_eq!(json!([reply["ok"], reply["remaining"]]), json!([ok, left]), "{user} {amount}");
    }
    let copies = join_all((0..20).map(|_| spend(&project, "c", 2, "job"))).await;
    assert!(copies.iter().all(|reply| reply["ok"] == true && reply["remaining"] == 3));

    let call =
        |meter: &str, amount: Value, key: &str| json!({"user_id": "a", "meter": meter, "amount": amount, "key": key});
    for (arguments, status, words) in [
        (call("calls", json!(4), "job"), 409, "was used for 5 of calls"),
        (call("images", json!(5), "job"), 409, "was used for 5 of calls"),
        (call("calls", json!(0), "new"), 400, "amount"),
        (call("calls", json!(-1), "new"), 400, "amount"),
        (call("calls", Value::Null, "new"), 400, "amount"),
        (call("calls", json!(1), ""), 400, "key"),
        (call("cals", json!(1), "new"), 400, "meter 'cals'"),
    ] {
        for function in ["billing_spend", "billing_credit"].into_iter().take(if status == 409 { 1 } else { 2 }) {
            let (found, reply) = project.rpc(function, arguments.clone()).await;
            assert!(
                found == status && reply["message"].as_str().unwrap().contains(words),
                "{function} {arguments} {reply}"
            );
        }
    }
    assert_eq!([project.db.count("ledger_entries").await, project.db.count("dodo_internal.meters").await], [3, 3]);
}

#[tokio::test]
async fn a_spend_is_part_of_the_apps_transaction_and_waits_for_nobody_else() {
    let project = metered().await;
    project.apply(["a", "b"].map(|who| Event::subscription("active", who).by(who))).await;
    let app = project.db.connect("postgres").await;
    app.batch_execute("begin; update subscriptions set quantity = 2; select billing_spend('a', 'calls', 60, 'job')")
        .await
        .unwrap();
    assert_eq!(spend(&project, "b", 1, "job").await["remaining"], 99);
    app.batch_execute("rollback").await.unwrap();
    assert_eq!(
        (remaining(&project, "a").await, project.db.count("ledger_entries where user_id = 'a'").await),
        (json!(100), 0)
    );
}

#[tokio::test]
async fn erasing_a_user_refills_nothing() {
    let project = metered().await;
    project.db.run("insert into allowances values ('hobby', 'calls', 5, 'month'); insert into manual_grants values ('b', 'pro')").await;
    for (user, amount) in [("a", 5), ("b", 50)] {
        spend(&project, user, amount, "job").await;
        project.command(&["erase", user]).await.ok();
        assert_eq!(remaining(&project, user).await, 0);
    }
}

#[tokio::test]
async fn any_write_between_two_spends_counts_for_the_second() {
    let project = metered().await;
    project.apply([Event::purchase("pdt_life", "a").by("a").with(json!({"subscription_id": "sub_a"}))]).await;
    project.db.run("insert into plans values ('pdt_life', 'pro'); begin").await;
    for (n, (write, allowance)) in [
        ("insert into products (product_id, is_recurring) values ('pdt_life', false)", 100),
        ("update allowances set amount = 200 where tier = 'pro'", 200),
        ("insert into manual_grants (user_id, tier) values ('a', 'team')", 500),
        ("update tiers set rank = 9 where name = 'pro'", 200),
        ("insert into disputes (dispute_id, payment_id, dispute_status) values ('d', 'pay_a', 'dispute_lost')", 500),
        ("truncate manual_grants; update billing_settings set free_tier = 'pro'", 200),
    ]
    .into_iter()
    .enumerate()
    {
        project.db.run(write).await;
        let left = project.db.value(&format!("billing_spend('a', 'calls', 1, '{n}') -> 'remaining'")).await;
        assert_eq!(left, allowance - n - 1, "{write}");
    }
}

#[tokio::test]
async fn a_grant_that_runs_out_between_two_spends_gives_the_second_nothing() {
    let project = metered().await;
    let gift = "insert into manual_grants (user_id, tier, ends_at) values ('a', 'pro', now() + interval '0.2 seconds');
        select billing_spend('a', 'calls', 1, 'first'), pg_sleep(0.2)";
    project.db.run(gift).await;
    assert_eq!(project.db.count("ledger_entries").await, 1);
    assert_eq!(spend(&project, "a", 1, "second").await["ok"], false);
}
