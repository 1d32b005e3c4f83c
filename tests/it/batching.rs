//! Concurrent requests share calls, and none is the worse for it.

use futures_util::{StreamExt, stream};

use crate::{
    prelude::*,
    support::{gateway::Call, stack::postgres::SUPERUSER},
};

fn activations(count: usize) -> Vec<Event> {
    (0..count).map(|n| format!("u{n}")).map(|who| Event::subscription("active", &who).by(&who)).collect()
}

#[tokio::test]
async fn a_lone_delivery_makes_three_upserts() {
    let project = Project::start().await;
    project.apply(activations(1)).await;
    assert_eq!(project.gateway.count(|call| call.query.contains("on_conflict")), 3);
    for step in ["customers", "subscriptions", "log"] {
        assert_eq!(project.gateway.count(|call| call.step() == step), 1, "{step}");
    }
}

#[tokio::test]
async fn a_burst_shares_its_calls_and_a_bad_delivery_fails_alone() {
    let project = Project::start().await;
    project.db.run("alter table subscriptions add constraint the_apps_rule check (quantity < 100)").await;
    let mut events = activations(150);
    events[40] = events[40].clone().with(json!({"quantity": 100}));
    events[90] = events[90].clone().without("product_id");
    // The same key twice, of which the newer is the one that is refused.
    events.push(Event::subscription("active", "u41").at(-1).with(json!({"quantity": 100})));

    let replies = project.deliver_at_once(&events).await;
    let failed: Vec<_> = replies
        .iter()
        .enumerate()
        .filter(|(_, reply)| reply.status != 200)
        .map(|(n, reply)| (n, reply.status))
        .collect();
    assert_eq!(failed, [(40, 422), (90, 422), (150, 422)]);
    assert!(!replies[40].message().contains("the_apps_rule"));
    assert_eq!(project.db.count("users where current_subscription_id is not null").await, 148);
    assert_eq!(project.db.count("webhook_events where not processed and error_message is not null").await, 3);
    assert!(project.gateway.count(|call| call.step() == "log") < 75);
}

#[tokio::test]
async fn an_apps_trigger_fails_only_its_row_whatever_code_it_raises_and_a_real_fault_costs_two_calls() {
    let project = Project::start().await;
    let guard = "create function guard() returns trigger language plpgsql as $$ begin raise 'no' using errcode = new.discount_id; end $$;
        create trigger guard before insert on subscriptions for each row when (new.status = 'cancelled') execute function guard()";
    project.db.run(guard).await;
    let mut events = activations(19);
    let cancellation = |code| Event::subscription("cancelled", code).with(json!({"discount_id": code}));
    events.extend(["42501", "42P01", "55000", "XX000", "25006"].map(cancellation));
    let statuses = Vec::from_iter(project.deliver_at_once(&events).await.iter().map(|reply| reply.status));
    assert_eq!(statuses, [vec![200; 19], vec![422; 5]].concat());

    project.db.run("update webhook_events set processed = false, next_attempt_at = 'infinity'").await;
    assert_eq!(project.command(&["replay", "--json"]).await.json()["applied"], 19);
    project
        .db
        .run("update webhook_events set processed = false; revoke insert on subscriptions from service_role")
        .await;
    project.gateway.state().calls.clear();
    assert_eq!(project.command(&["replay", "--json"]).await.json()["applied"], 0);
    assert_eq!(project.gateway.count(|call| call.step() == "subscriptions"), 2);
}

#[tokio::test]
async fn many_bad_rows_and_a_far_database_fail_no_good_one() {
    let project = Project::start().await;
    project.db.run("alter table payments add check (total_amount < 9000)").await;
    project.gateway.fail(|_| Some(Fault::Slow(std::time::Duration::from_millis(70))));
    let payment = |n: usize| {
        Event::payment("succeeded", &format!("{n:03}"))
            .with(json!({"total_amount": if n % 10 == 3 { 9000 } else { 1 }}))
    };
    let mut waiting = Vec::from_iter((0..200).map(payment));
    // Again for any that a busy machine, and not its neighbours, made late.
    while !waiting.is_empty() {
        let replies = project.deliver_at_once(&waiting).await;
        let is_settled =
            |(event, reply): &(Event, Reply)| reply.status == if event.data()["total_amount"] == 1 { 200 } else { 422 };
        let late = waiting.into_iter().zip(replies).filter(|it| !is_settled(it));
        waiting = late.map(|(event, reply)| (reply.status == 503).then_some(event).unwrap()).collect();
    }
    assert_eq!(project.db.count("payments").await, 180);
}

#[tokio::test]
async fn no_read_fails_for_another_users_row() {
    let project = Project::start().await;
    project.apply(activations(3)).await;
    project
        .db
        .run(
            "update billing_settings set on_hold_grace = '10 years';
        update subscriptions set status = 'on_hold' where user_id = 'u1'",
        )
        .await;
    let admin = project.db.connect(SUPERUSER).await;
    let beyond_all_time = "set session_replication_role = replica; update subscriptions set on_hold_since = '294276-01-01' where user_id = 'u1'";
    admin.batch_execute(beyond_all_time).await.unwrap();

    let replies =
        join_all((0..90).map(async |n| project.get("/me/subscription", &format!("u{}", n % 3)).await.status)).await;
    assert_eq!(replies, [200, 503, 200].repeat(30));
}

#[tokio::test]
async fn a_client_that_hangs_up_cancels_nothing() {
    let project = Project::start().await;
    let (gate, events) = (project.gateway.hold(Fault::HeldBefore, |call| call.step() == "log"), activations(20));
    let (leaving, staying) = events.split_at(1);
    tokio::select! {
        _ = project.deliver(&leaving[0]) => panic!("it should be held"),
        () = gate.reached() => {}
    }
    let (replies, ()) = tokio::join!(project.deliver_at_once(staying), async {
        gate.reached().await;
        gate.open();
    });
    assert!(replies.iter().all(|reply| reply.status == 200));
    until("all twenty are logged", async || project.service.logged("delivery").len() == 20).await;
    assert_eq!(project.db.count("webhook_events where processed").await, 20);
}

#[tokio::test]
async fn a_read_never_joins_a_query_that_began_before_it() {
    let project = Project::start().await;
    let gate = project.gateway.hold(Fault::HeldAfter, Call::is_read);
    let (before, after) = tokio::join!(project.tier("u0"), async {
        gate.reached().await;
        project.apply(activations(1)).await;
        let open_once_it_has_asked = async {
            gate.reached().await;
            gate.open();
        };
        tokio::join!(project.tier("u0"), open_once_it_has_asked).0
    });
    assert_eq!([before, after], ["hobby", "pro"]);
}

#[tokio::test]
async fn concurrent_reads_share_queries_and_each_gets_its_own_answer() {
    let project = Project::start().await;
    let subscribe_the_even = "insert into subscriptions (subscription_id, status, product_id, customer_id, user_id)
        select n, 'active', 'pdt_pro', n, repeat('long id ', 30) || n from generate_series(0, 1200, 2) n";
    project.db.run(subscribe_the_even).await;

    let project = &project;
    let read = |n: usize| async move {
        let user = format!("{}{n}", "long id ".repeat(30));
        let account = project.account(&user).await;
        assert_eq!([&account["user_id"], &account["tier"]], [&user, ["pro", "hobby"][n % 2]]);
    };
    stream::iter(0..1200).for_each_concurrent(200, read).await;
    assert!(project.gateway.count(Call::is_read) < 600);
}

#[tokio::test]
async fn a_low_row_cap_drops_nobody_from_a_shared_read() {
    let db = Database::migrated().await;
    db.cap_rows(2).await;
    let project = Project::on(db, &[]).await;
    let tiers = join_all((0..60).map(async |n| project.tier(&format!("u{n}")).await)).await;
    assert_eq!(tiers, vec!["hobby"; 60]);
}
