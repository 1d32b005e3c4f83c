//! `billing_accounts` and `billing_changes`.

use reqwest::Method;

use crate::prelude::*;

/// Waits until no review is due, and takes the steps itself so that it needs no sweep.
pub async fn settled(db: &Database) {
    let internal = db.value("select nspname from pg_namespace where nspname like '%dodo_internal'").await;
    until("every account is reviewed", async || {
        db.run("select billing_review(false)").await;
        db.count(&format!("{internal}.reviews where due_at <= now()")).await
            + db.count(&format!("{internal}.full_reviews")).await
            == 0
    })
    .await;
}

async fn told(project: &Project, who: &str) -> Value {
    settled(&project.db).await;
    project.db.column(&format!("select type from billing_changes where user_id = '{who}' order by id")).await
}

pub fn purchase(who: &str) -> [Event; 4] {
    let [active, renewed, updated] =
        ["active", "renewed", "updated"].map(|name| Event::subscription(name, who).by(who));
    [active, renewed, updated, Event::payment("succeeded", who)]
}

#[tokio::test]
async fn a_purchase_is_told_once_however_its_events_are_repeated() {
    let project = Project::start().await;
    let (other, events) = (project.instance(&[]).await, purchase("a"));
    let deliveries = events.iter().flat_map(|event| [&project.service, &other].map(|to| send(to.delivery(event))));
    assert!(join_all(deliveries).await.iter().all(|reply| reply.status == 200));
    until("serve tells it by itself", async || project.db.count("billing_changes").await == 2).await;
    let account = project.db.row("table billing_accounts").await;
    project.replay_all().await;
    assert_eq!(told(&project, "a").await, json!(["tier.changed", "payment.succeeded"]));
    assert_eq!(project.db.row("table billing_accounts").await, account, "it is written only for a change");

    let state = |tier, is_paid| json!({"tier": tier, "active": is_paid, "needs_payment": false, "will_renew": is_paid, "access_ends_at": null});
    let data = project.db.column("select data from billing_changes order by id").await;
    assert_eq!(data[0], json!({"user_id": "a", "before": state("hobby", false), "after": state("pro", true)}));
    let paid = ["payment_id", "subscription_id", "amount", "currency"].map(|name| &data[1][name]);
    assert_eq!(json!(paid), json!(["pay_a", "sub_a", 1800, "EUR"]));
    for (user, rows) in [("a", json!([{"tier": "pro"}])), ("b", json!([]))] {
        assert_eq!(send(project.rest(Method::GET, "/billing_accounts?select=tier", Some(user))).await.ok(), rows);
    }
}

#[tokio::test]
async fn holds_and_cancels_are_told_once_for_each_run_even_if_over_by_the_review() {
    let project = Project::start().await;
    let stories: [(&str, &[&str], &[&str]); 5] = [
        ("recovers", &["active", "past_due", "on_hold", "on_hold", "active"], &["payment.needed", "payment.recovered"]),
        (
            "twice",
            &["on_hold", "paused", "active", "past_due"],
            &["payment.needed", "payment.recovered", "payment.needed"],
        ),
        ("declined", &["pending", "on_hold", "failed"], &[]),
        ("stays", &["active", "leaving", "leaving", "active"], &["cancel.scheduled", "cancel.withdrawn"]),
        ("goes", &["active", "leaving", "cancelled"], &["cancel.scheduled"]),
    ];
    let reviews = project.gateway.hold(Fault::HeldBefore, |call| call.route.ends_with("billing_review"));
    for (who, steps, _) in stories {
        for (n, step) in steps.iter().enumerate() {
            let event = Event::subscription(if *step == "leaving" { "updated" } else { step }, who).by(who);
            project
                .apply([event.at(n as i64 - HOUR).with(json!({"cancel_at_next_billing_date": *step == "leaving"}))])
                .await;
        }
    }
    reviews.open();
    for (who, _, expected) in stories {
        let types = told(&project, who).await;
        assert_eq!(
            Vec::from_iter(types.as_array().unwrap().iter().filter(|it| *it != "tier.changed")),
            expected,
            "{who}"
        );
    }
}

#[tokio::test]
async fn the_clock_alone_changes_a_tier_and_warns_of_a_trials_end() {
    let project = Project::start().await;
    let soon = |days: i64| json!(chrono::Utc::now() + chrono::TimeDelta::seconds(days * DAY + 3));
    let trial = |who, is_leaving| {
        let fields =
            json!({"trial_period_days": 7, "next_billing_date": soon(3), "cancel_at_next_billing_date": is_leaving});
        Event::subscription("active", who).by(who).billed(-40 * DAY, 0).with(fields)
    };
    let leaving = json!({"cancel_at_next_billing_date": true, "next_billing_date": soon(0)});
    let grace = Event::subscription("past_due", "grace").by("grace").with(json!({"past_due_ends_at": soon(0)}));
    project
        .apply([
            grace,
            Event::subscription("active", "leaving").by("leaving").with(leaving),
            trial("trial", false),
            trial("quit", true),
        ])
        .await;
    project
        .db
        .run("insert into manual_grants (user_id, tier, ends_at) values ('gift', 'team', now() + interval '3 seconds')")
        .await;
    settled(&project.db).await;

    let ended = "billing_accounts where tier = 'hobby' and user_id in ('grace', 'leaving', 'gift')";
    until("they run out", async || project.db.count(ended).await == 3).await;
    assert_eq!(told(&project, "gift").await, json!(["tier.changed", "tier.changed"]));
    project.apply([trial("trial", false).at(0)]).await;
    assert_eq!(told(&project, "trial").await, json!(["tier.changed", "trial.ending"]));
    assert_eq!(told(&project, "quit").await, json!(["tier.changed", "cancel.scheduled"]));
}

#[tokio::test]
async fn recent_money_is_told_once_to_whoever_first_owns_it() {
    let (project, dodo) = Project::with_dodo().await;
    let pack = |who| Event::purchase("pdt_pack", who).by(who);
    let part = |id| Event::refund("succeeded", "a").with(json!({"refund_id": id, "is_partial": true, "amount": 300}));
    project.apply([part("ref_1"), Event::purchase("pdt_pack", "a"), pack("old").at(-4 * DAY)]).await;
    project.apply([pack("free").with(json!({"total_amount": 0})), pack("old").at(0)]).await;
    settled(&project.db).await;
    project.db.link("a", "cus_a").await;
    project.apply([part("ref_2"), Event::dispute("opened", "a").at(-DAY)]).await;
    assert_eq!(told(&project, "a").await, json!(["payment.succeeded", "payment.reversed", "payment.reversed"]));

    project.command(&["move", "pay_a", "b"]).await.ok();
    project.command(&["prune", "--older-than", "0s"]).await.ok();
    dodo.knows([
        pack("synced").with(json!({"created_at": chrono::Utc::now()})),
        pack("before us").with(json!({"created_at": at(-DAY)})),
    ]);
    project.command(&["sync"]).await.ok();
    project.apply([Event::purchase("pdt_pack", "a").at(0), part("ref_2"), Event::dispute("lost", "a")]).await;
    settled(&project.db).await;
    let rest = "select json_build_array(user_id, type, data -> 'dispute_id') from billing_changes where user_id <> 'a' order by user_id";
    assert_eq!(
        project.db.column(rest).await,
        json!([["b", "payment.reversed", "dis_a"], ["synced", "payment.succeeded", null]])
    );
}

#[tokio::test]
async fn the_first_import_of_an_old_state_writes_the_account_and_tells_nothing() {
    let (project, dodo) = Project::with_dodo().await;
    let old = |name, who| Event::subscription(name, who).by(who);
    let year_ago = json!({"created_at": at(-400 * DAY), "cancelled_at": at(-300 * DAY)});
    let leaving = json!({"cancel_at_next_billing_date": true});
    dodo.knows([
        old("on_hold", "held").with(year_ago.clone()).billed(-365 * DAY, -335 * DAY),
        Event::subscription("on_hold", "unlinked"),
        old("cancelled", "left").with(year_ago).with(leaving.clone()),
        old("active", "paying"),
        Event::payment("succeeded", "paying").with(json!({"created_at": at(-DAY)})),
        old("active", "trying").with(json!({"trial_period_days": 41})).billed(-40 * DAY, DAY),
        Event::purchase("pdt_pro", "lifetime").by("lifetime"),
        old("active", "new").with(json!({"created_at": at(-DAY)})),
        old("on_hold", "only_seemed_old"),
        old("on_hold", "just_held").billed(-DAY, 29 * DAY),
    ]);
    // Both before any review, and once more after it.
    let reviews = project.gateway.hold(Fault::HeldBefore, |call| call.route.ends_with("billing_review"));
    project.command(&["sync"]).await.ok();
    project.command(&["sync"]).await.ok();
    reviews.open();
    settled(&project.db).await;
    project.command(&["sync"]).await.ok();
    project.db.link("unlinked", "cus_unlinked").await;
    for who in ["held", "unlinked", "left", "paying", "trying", "lifetime"] {
        assert_eq!(told(&project, who).await, json!([]), "{who}");
    }
    assert_eq!(project.db.count("billing_accounts where tier = 'pro'").await, 6);
    assert_eq!(project.db.count("billing_accounts where needs_payment").await, 4);
    assert_eq!(told(&project, "new").await, json!(["tier.changed"]));
    assert_eq!(told(&project, "just_held").await, json!(["tier.changed", "payment.needed"]));

    project.apply([old("on_hold", "only_seemed_old")]).await;
    assert_eq!(told(&project, "only_seemed_old").await, json!(["tier.changed", "payment.needed"]));

    // What changes from here on is news, however old it looks.
    dodo.knows([old("active", "held"), old("expired", "trying")]);
    project.command(&["sync"]).await.ok();
    project.apply([old("active", "late").at(-30 * DAY), old("updated", "paying").at(HOUR).with(leaving)]).await;
    assert_eq!(told(&project, "held").await, json!(["tier.changed", "payment.recovered"]));
    assert_eq!(told(&project, "paying").await, json!(["cancel.scheduled"]));
    for who in ["trying", "late"] {
        assert_eq!(told(&project, who).await, json!(["tier.changed"]), "{who}");
    }
}

#[tokio::test]
async fn a_reversal_that_sync_sees_before_its_webhook_is_told_once() {
    let (project, dodo) = Project::with_dodo().await;
    let weeks_old = |event: Event| event.with(json!({"created_at": at(-20 * DAY)}));
    let users = ["known", "unknown", "refunded", "no_webhook"];
    project.apply(users.map(|who| Event::purchase("pdt_pack", who).by(who).at(-30 * DAY))).await;
    project.apply(["known", "no_webhook"].map(|who| weeks_old(Event::dispute("opened", who)).at(-20 * DAY))).await;
    let reversals = users.map(|who| {
        weeks_old(if who == "refunded" { Event::refund("succeeded", who) } else { Event::dispute("lost", who) })
    });
    dodo.knows(reversals.clone());
    project.command(&["sync"]).await.ok();
    settled(&project.db).await;
    project.apply(reversals[..3].to_vec()).await;
    project.replay_all().await;
    for who in users {
        assert_eq!(told(&project, who).await, json!(["payment.reversed"]), "{who}");
    }
}

#[tokio::test]
async fn a_card_check_is_no_payment_but_the_dues_paid_beside_it_are() {
    let (project, dodo) = Project::with_dodo().await;
    let new_card = |who, charge_type: Option<&str>| {
        let fields =
            json!({"is_update_payment_method": true, "charge_type": charge_type, "created_at": chrono::Utc::now()});
        Event::payment("succeeded", who).by(who).with(fields)
    };
    project.apply([new_card("check", None), new_card("dues", Some("renewal"))]).await;
    dodo.knows([new_card("listed", None)]);
    project.command(&["sync"]).await.ok();
    for (who, expected) in [("check", json!([])), ("listed", json!([])), ("dues", json!(["payment.succeeded"]))] {
        assert_eq!(told(&project, who).await, expected, "{who}");
    }
}

#[tokio::test]
async fn an_edit_a_move_and_an_erasure_each_change_the_tier() {
    let project = Project::start().await;
    let subscribers = "insert into subscriptions (subscription_id, customer_id, user_id, status, product_id)
        select n, n, n, 'active', 'pdt_pro' from generate_series(1, 620) n";
    project.db.run(subscribers).await;
    for (edit, changes) in [
        ("", 620),
        ("update plans set tier = 'team'", 620),
        ("update tiers set rank = rank", 0),
        ("update subscriptions set user_id = 'heir' where subscription_id = '1'", 2),
        ("select billing_erase('2'); select billing_scrub('2')", 1),
    ] {
        project.db.run(edit).await;
        settled(&project.db).await;
        assert_eq!(project.db.count("billing_changes where type = 'tier.changed'").await, changes, "{edit}");
        project.db.run("delete from billing_changes").await;
    }
}

#[tokio::test]
async fn a_trigger_of_the_apps_that_fails_or_waits_holds_up_only_its_user() {
    let project = Project::start().await;
    let trigger = "create table profiles (id text primary key, plan text, constraint no_luck check (id <> 'bad' or plan is null));
        insert into profiles values ('bad'), ('locked'), ('good');
        create function copy() returns trigger language plpgsql as
            $$ begin update profiles set plan = new.tier where id = new.user_id; return null; end $$;
        create constraint trigger copy after insert or update on billing_accounts initially deferred for each row execute function copy()";
    project.db.run(trigger).await;
    let app = project.db.connect("postgres").await;
    app.batch_execute("begin; select from profiles where id = 'locked' for update").await.unwrap();
    project.apply(["bad", "locked", "good"].map(purchase).concat()).await;
    assert_eq!(told(&project, "good").await, json!(["tier.changed", "payment.succeeded"]));
    assert_eq!((project.tier("bad").await, project.db.count("billing_accounts").await), (json!("pro"), 1));
    let report = project.command(&["doctor"]).await.stdout;
    assert!(report.contains("2 (bad: ") && report.contains("no_luck"), "{report}");

    app.batch_execute("commit; alter table profiles drop constraint no_luck").await.unwrap();
    until("they are tried again", async || project.db.count("profiles where plan = 'pro'").await == 3).await;
    assert_eq!(told(&project, "bad").await, json!(["tier.changed", "payment.succeeded"]));
}

#[tokio::test]
async fn in_a_crowd_a_failing_trigger_holds_up_only_its_users_and_a_slow_one_nobody_for_good() {
    let db = Database::migrated().await;
    db.run(
        "create function picky() returns trigger language plpgsql as $$ begin
            assert new.user_id::integer % 150 <> 7; perform pg_sleep(0.01) where new.user_id::integer <= 120; return null; end $$;
        create trigger picky after insert on billing_accounts for each row execute function picky();
        insert into manual_grants (user_id, tier) select n, 'paid' from generate_series(1, 700) n",
    )
    .await;
    let first_step = db.value("billing_review(false)").await["changes"].as_array().unwrap().len();
    assert!((1..120).contains(&first_step), "a step ends before the slow ones are through: {first_step}");
    settled(&db).await;
    let left = db.column("select distinct user_id::integer from dodo_internal.reviews order by 1").await;
    assert_eq!((left, db.count("billing_changes").await), (json!([7, 157, 307, 457, 607]), 695));
}

#[tokio::test]
async fn a_group_that_failed_slowly_is_not_tried_again_and_accounts_are_written_before_changes() {
    let db = Database::migrated().await;
    db.run(
        "create sequence tries; create table profiles (id text);
        create function copy() returns trigger language plpgsql as $$ begin
            perform nextval('tries'), pg_sleep(0.6) where new.user_id = '15'; assert new.user_id <> '15';
            insert into profiles values (new.user_id); return null; end $$;
        create trigger copy after insert on billing_accounts for each row execute function copy();
        create function greet() returns trigger language plpgsql as $$ begin
            assert exists (select from profiles where id = new.user_id); return new; end $$;
        create trigger greet before insert on billing_changes for each row execute function greet();
        insert into manual_grants (user_id, tier) select n, 'paid' from generate_series(1, 40) n",
    )
    .await;
    settled(&db).await;
    assert_eq!((db.count("billing_changes").await, db.value("select last_value from tries").await), (39, json!(2)));
}

#[tokio::test]
async fn another_apps_purchases_are_not_told() {
    let project = Project::start().await;
    project.db.run("update billing_settings set unmapped_tier = null").await;
    for (who, plan) in [("ours", "pro"), ("theirs", "other")] {
        let pack = Event::purchase(&format!("pdt_{plan}"), &format!("{who} once"));
        project
            .apply(
                [Event::payment("succeeded", who), Event::subscription("on_hold", who).on(plan), pack]
                    .map(|it| it.by(who)),
            )
            .await;
    }
    assert_eq!(
        (told(&project, "ours").await.as_array().unwrap().len(), told(&project, "theirs").await),
        (4, json!([]))
    );
}

#[tokio::test]
async fn a_late_review_tells_nothing_about_a_subscription_that_has_moved_on() {
    let project = Project::start().await;
    project.db.run("alter table billing_accounts add constraint not_yet check (user_id <> 'a')").await;
    project.apply([Event::subscription("on_hold", "a").by("a")]).await;
    project.command(&["move", "sub_a", "b"]).await.ok();
    project.apply([Event::subscription("active", "a").at(-2)]).await;
    settled(&project.db).await;
    project
        .db
        .run("alter table billing_accounts drop constraint not_yet; update dodo_internal.reviews set due_at = now()")
        .await;
    assert_eq!(told(&project, "a").await, json!([]));
    project.apply([Event::subscription("on_hold", "a").at(-1)]).await;
    assert_eq!(
        told(&project, "b").await,
        json!(["tier.changed", "payment.needed", "payment.recovered", "payment.needed"])
    );
}
