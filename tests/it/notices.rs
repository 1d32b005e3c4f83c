//! Sending changes to the app.

use crate::{
    changes::purchase,
    prelude::*,
    support::app::{Answer, App},
};

const BOUGHT: [&str; 2] = ["tier.changed", "payment.succeeded"];

#[tokio::test]
async fn a_failing_notice_keeps_its_id_and_its_place_and_holds_up_no_other_user() {
    let mut failures = [
        ("refused", Answer::Status(500)),
        ("redirected", Answer::Status(307)),
        ("slow", Answer::Never),
        ("endless", Answer::Endless),
    ]
    .to_vec();
    let app = App::start(move |notice| {
        let failure = failures.iter().position(|(user, _)| notice["data"]["user_id"] == *user);
        failure.map_or(Answer::Status(200), |place| failures.remove(place).1)
    })
    .await;
    let project = Project::with(&app.settings()).await;
    let users = ["slow", "refused", "redirected", "endless", "fine"];
    project.apply(users.map(purchase).concat()).await;
    until("all are taken", async || users.iter().all(|user| app.taken(user) == BOUGHT)).await;
    until("that is recorded", async || project.db.count("billing_changes where sent_at is null").await == 0).await;

    let calls = app.state().calls.clone();
    let of = |user: &str| {
        Vec::from_iter(calls.iter().enumerate().filter(|(_, (_, body, _))| body["data"]["user_id"] == user))
    };
    for user in ["slow", "refused", "redirected"] {
        let [(_, first), (retried_at, second), _] = of(user)[..] else { panic!("{user}: {calls:?}") };
        assert!((&first.0, &first.1) == (&second.0, &second.1) && of("fine")[0].0 < retried_at, "{user}");
    }
    let stored =
        "select type, created_at as timestamp, data from billing_changes where user_id = 'fine' order by id limit 1";
    let (mut stored, mut sent) = (project.db.row(stored).await, of("fine")[0].1.1.clone());
    let [stored_at, sent_at] = [&mut stored, &mut sent]
        .map(|it| it["timestamp"].take().as_str().unwrap().parse::<chrono::DateTime<chrono::Utc>>());
    assert_eq!((sent, sent_at), (stored, stored_at));
}

#[tokio::test]
async fn the_app_may_take_twelve_seconds_or_name_a_wait_of_up_to_a_day() {
    let app = App::start(|notice| match notice["data"]["user_id"].as_str().unwrap() {
        "slow" => Answer::Slow(12),
        "hour" => Answer::Later("3600"),
        _ => Answer::Later("Fri, 31 Dec 9999 23:59:59 GMT"),
    })
    .await;
    let project = Project::with(&app.settings()).await;
    project.apply(["slow", "hour", "never"].map(|who| Event::subscription("active", who).by(who))).await;
    until("the slow one is sent", async || project.db.count("billing_changes where sent_at is not null").await == 1)
        .await;
    let waits = "select json_object_agg(user_id, ceil(date_part('epoch', next_attempt_at - now()) / 3600 / 1.2)) from billing_changes";
    let waits = project.db.value(waits).await;
    assert!(waits["hour"] == 1 && (20..=24).contains(&waits["never"].as_i64().unwrap()), "{waits}");
    assert_eq!(app.state().calls.len(), 3);
}

#[tokio::test]
async fn turning_it_on_sends_no_history_and_a_killed_instance_loses_nothing() {
    let (project, app) = (Project::start().await, App::start(|_| Answer::Never).await);
    project.apply(purchase("before")).await;
    crate::changes::settled(&project.db).await;
    project.service.signal(nix::sys::signal::Signal::SIGKILL);

    let sender = project.instance(&app.settings()).await;
    for event in purchase("after") {
        send(sender.delivery(&event)).await.ok();
    }
    until("it is being sent", async || !app.state().calls.is_empty()).await;
    sender.signal(nix::sys::signal::Signal::SIGKILL);
    app.state().rule = Box::new(|_| Answer::Status(200));
    project.db.run("update billing_changes set next_attempt_at = now() where next_attempt_at is not null").await;
    let _successor = project.instance(&app.settings()).await;
    until("they are taken", async || app.taken("after") == BOUGHT).await;
    assert!(app.taken("before").is_empty());
}

#[tokio::test]
async fn retries_run_from_five_seconds_to_six_hours_apart_and_new_notices_pass_bulk_ones() {
    let db = Database::migrated().await;
    let add = "insert into billing_changes (user_id, type, data, next_attempt_at, is_low_priority)
        values ('bulk', 't', '{}', now() - interval '1 hour', true), ('a', 't', '{}', now(), false), ('a', 't', '{}', now(), false)";
    db.run(add).await;
    assert_eq!(db.value("billing_claim_notices('[]', 1)").await["notices"][0]["id"], 2);
    assert_eq!(
        db.column("select json_array_elements(billing_claim_notices('[]', 64) -> 'notices') -> 'id'").await,
        json!([1])
    );
    for (attempts, least) in [(1, 5.0), (4, 40.0), (40, 21_600.0)] {
        let fail = r#"select billing_claim_notices('[{"id": 2, "error": "no"}]', 0)"#;
        let mut waits = Vec::new();
        for _ in 0..2 {
            db.run(&format!("begin; update billing_changes set attempts = {attempts} where id = 2; {fail}")).await;
            let wait =
                db.value("select date_part('epoch', next_attempt_at - now()) from billing_changes where id = 2").await;
            waits.push(wait.as_f64().unwrap());
            db.run("commit").await;
        }
        assert!(waits[0] != waits[1] && waits.iter().all(|wait| (least..=least * 1.2).contains(wait)), "{waits:?}");
    }
}

#[tokio::test]
async fn what_was_given_up_is_reported_and_can_be_sent_again_and_pruned() {
    let app = App::start(|_| Answer::Status(503)).await;
    let project = Project::with(&[&app.settings()[..], &[("METRICS_PORT", "0".into())]].concat()).await;
    project.db.run("alter table billing_changes alter retry_until set default now()").await;
    project.apply(purchase("a")).await;
    let given_up = r#"dodo_unsent_notices{state="given_up"} 2"#;
    until("the metric has both", async || project.service.metrics().await.contains(given_up)).await;
    let report = project.command(&["doctor"]).await.stdout;
    assert!(report.contains("given up after three days: 2 (1 for a: it answered 503"), "{report}");
    assert_eq!(project.command(&["changes", "--failed"]).await.ok().stdout.matches("given up").count(), 2);

    project.command(&["changes", "--resend"]).await.failed_with("needs ids");
    project.command(&["changes", "--failed", "--resend"]).await.ok();
    let prune = async || project.command(&["prune", "--older-than", "0s", "--json"]).await.ok().json();
    assert_eq!(prune().await["deleted_changes"], 0, "what waits stays");
    app.state().rule = Box::new(|_| Answer::Status(200));
    until("they are sent", async || project.db.count("billing_changes where sent_at is not null").await == 2).await;
    assert_eq!((app.taken("a"), prune().await["deleted_changes"].take()), (BOUGHT.map(Value::from).to_vec(), json!(2)));
}
