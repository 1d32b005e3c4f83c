//! One paid period gives one allowance. Pro has 100 calls and Team 500.

use crate::{
    allowances::{metered, remaining, spend, usage},
    packs::give_back,
    prelude::*,
};

/// Each has its day.
#[derive(Clone, Copy, Debug)]
enum Step {
    /// A status and a plan, with the billing dates.
    Is(&'static str, &'static str, i64, i64, i64),
    Spent(i64, i64),
}
use Step::*;

/// Spends as if at that time, whatever was left then.
pub async fn spent_at(project: &Project, who: &str, time: i64, amount: i64) {
    let entry = format!(
        "insert into ledger_entries (user_id, key, kind, meter, amount, from_allowance, period, created_at)
        values ('{who}', '{time}', 'spend', 'calls', {amount}, {amount}, 'month', '{}');
        update dodo_internal.meters set counted_from = null, known_during = null where user_id = '{who}'",
        at(time)
    );
    project.db.run(&entry).await;
}

/// The subscription begins with the first step. Events go out in reverse.
async fn play(project: &Project, who: &str, story: &[Step], fields: &Value) {
    let Is(_, _, began, ..) = story[0] else { unreachable!() };
    for (n, step) in story.iter().enumerate().rev() {
        match *step {
            Is(status, plan, day, from, to) => {
                let event = Event::subscription(status, who).by(who).on(plan).at(day * DAY + n as i64);
                let event = event.billed(from * DAY, to * DAY).with(json!({"created_at": at(began * DAY)}));
                project.apply([event.with(fields.clone())]).await;
            }
            Spent(day, amount) => spent_at(project, who, day * DAY + HOUR, amount).await,
        }
    }
}

/// Each story with what is left, and the day of the next refill.
async fn assert_stories(period: &str, fields: Value, stories: &[(&str, &[Step], i64, Option<i64>)]) {
    let project = metered().await;
    project.db.run(&format!("update allowances set period = '{period}'")).await;
    for (who, story, left, refill) in stories {
        play(&project, who, story, &fields).await;
        let expected = json!([left, refill.map(|day| at(day * DAY))]);
        let found = usage(&project, who).await;
        assert_eq!(json!([found["remaining"], found["resets_at"]]), expected, "{who}");
        assert_eq!(spend(&project, who, left + 1, "too much").await["ok"], false, "{who}");
    }
    project.command(&["prune", "--older-than", "0s", "--ledger"]).await.ok();
    project.db.run("update dodo_internal.meters set counted_from = null, known_during = null").await;
    for (who, _, left, _) in stories {
        assert_eq!(remaining(&project, who).await, *left, "{who}, after pruning");
    }
}

const fn paid(plan: &'static str, from: i64, to: i64) -> Step {
    Is("active", plan, from, from, to)
}

#[tokio::test]
async fn a_restart_carries_over_the_unused_share_of_what_was_used() {
    #[rustfmt::skip]
    assert_stories("month", json!({}), &[
        ("renewed after an upgrade", &[paid("pro", -51, -21), paid("team", -31, -1), Spent(-5, 500), paid("team", -1, 29)], 500, Some(29)),
        ("the old billing day passed", &[paid("pro", -35, -5), paid("team", -15, 15), Spent(-10, 500)], 0, Some(15)),
        ("upgraded halfway", &[paid("pro", -16, 14), Spent(-10, 80), paid("team", -1, 29)], 460, Some(29)),
        ("down and up again", &[paid("team", -2, 28), Spent(-2, 500), paid("pro", -1, 29), paid("team", -1, 29)], 16, Some(29)),
        ("two restarts", &[paid("pro", -50, -20), Spent(-49, 90), paid("team", -40, -10), Spent(-39, 30), paid("team", -20, 10)], 470, Some(10)),
        ("a restart that is dated ahead", &[paid("pro", -16, 14), Spent(-10, 80), Is("active", "pro", -1, 2, 32)], 20, Some(2)),
    ]).await;
}

#[tokio::test]
async fn while_active_a_window_turns_once_on_time() {
    #[rustfmt::skip]
    assert_stories("month", json!({}), &[
        ("renewed on time", &[paid("pro", -33, -3), Spent(-9, 100), paid("pro", -3, 27), Spent(-3, 30)], 70, Some(27)),
        ("renewed two days late", &[paid("pro", -33, -3), Spent(-9, 100), Spent(-3, 30), paid("pro", -1, 29)], 70, Some(29)),
        ("a renewal was never reported", &[paid("pro", -60, -30), Spent(-9, 100), paid("pro", -3, 27)], 100, Some(27)),
        ("renewed ahead", &[paid("pro", -28, 2), Spent(-9, 100), Is("active", "pro", -1, 2, 32)], 0, Some(2)),
        ("postponed by a short tail", &[paid("pro", -35, -5), Spent(-34, 100), Is("active", "pro", -6, -35, 5)], 0, Some(5)),
        ("postponed by a long one", &[paid("pro", -35, -5), Spent(-34, 100), Is("active", "pro", -6, -35, 15)], 100, Some(15)),
    ]).await;
    let weekly = json!({"payment_frequency_interval": "Week"});
    assert_stories("week", weekly, &[("late", &[paid("pro", -9, -2), Spent(-3, 100), Spent(-1, 30)], 70, Some(5))])
        .await;
}

#[tokio::test]
async fn a_failed_charge_refills_nothing_until_it_is_paid() {
    let (first, used) = (paid("pro", -32, -2), Spent(-9, 60));
    let (held, moved) = (Is("on_hold", "pro", -2, -32, -2), Is("past_due", "pro", -2, -2, 28));
    #[rustfmt::skip]
    assert_stories("month", json!({}), &[
        ("held", &[first, used, held], 40, None),
        ("held with the dates moved on", &[first, used, moved], 40, None),
        ("moved on before it failed", &[first, used, paid("pro", -2, 28), moved], 40, None),
        ("paid at last", &[first, used, held, Is("active", "pro", -1, -2, 28)], 100, Some(28)),
        ("paid at last from a new date", &[first, used, Spent(-2, 25), held, paid("pro", -1, 29)], 100, Some(29)),
        ("paid after the grace and some use of the free tier", &[paid("pro", -36, -6), Is("on_hold", "pro", -6, -36, -6), Spent(-2, 10), paid("pro", -1, 29)], 100, Some(29)),
        ("paid in two events", &[paid("pro", -36, -6), Is("on_hold", "pro", -6, -36, -6), Spent(-2, 10), Is("active", "pro", -1, -36, -6), paid("pro", -1, 29)], 100, Some(29)),
        ("back from a pause", &[paid("pro", -36, -6), Is("paused", "pro", -9, -36, -6), Spent(-2, 10), paid("pro", -1, 29)], 100, Some(29)),
    ]).await;
    assert_stories("day", json!({}), &[("daily", &[first, Spent(-1, 100), held], 100, Some(1))]).await;
}

#[tokio::test]
async fn a_trial_has_one_allowance_and_carries_it_over_only_if_it_was_paid_for() {
    let (trial, used) = (paid("pro", -15, -1), Spent(-14, 100));
    let upgraded: &[Step] = &[trial, used, paid("team", -8, 22)];
    #[rustfmt::skip]
    assert_stories("month", json!({"trial_period_days": 14}), &[
        ("its first charge failed", &[trial, used, Is("on_hold", "pro", -1, -1, 29)], 0, None),
        ("it was paid", &[trial, used, paid("pro", -1, 29)], 100, Some(29)),
        ("it was extended", &[trial, used, Is("active", "pro", -2, -15, 6)], 0, Some(6)),
        ("it was upgraded", upgraded, 500, Some(22)),
    ]).await;
    assert_stories(
        "month",
        json!({"trial_period_days": 14, "trial_amount": 100}),
        &[("paid", upgraded, 450, Some(22))],
    )
    .await;
}

#[tokio::test]
async fn weeks_on_a_monthly_plan_run_on_from_its_start_or_its_trials_end() {
    let story: &[Step] = &[paid("pro", -9, 21), Spent(-3, 100), Spent(-2, 30), paid("team", -1, 29)];
    assert_stories("week", json!({}), &[("upgraded", story, 470, Some(5))]).await;
    assert_stories("week", json!({"trial_period_days": 10}), &[("trial", &[paid("pro", -9, 1)], 100, Some(1))]).await;
}

#[tokio::test]
async fn the_tier_and_the_window_come_from_one_grant() {
    let project = metered().await;
    for plan in ["pro", "team"] {
        project.apply([Event::purchase("pdt_team", plan).by(plan)]).await;
        spend(&project, plan, 500, "all").await;
        let now = json!(chrono::Utc::now());
        let trial = json!({"trial_period_days": 20, "created_at": now, "previous_billing_date": now});
        project.apply([Event::subscription("active", plan).by(plan).on(plan).with(trial)]).await;
        assert_eq!(remaining(&project, plan).await, 0, "{plan}");
    }
    play(&project, "held", &[paid("pro", -34, -2), Spent(-33, 100), Is("on_hold", "pro", -2, -34, -2)], &json!({}))
        .await;
    project.apply([Event::purchase("pdt_pro", "held").by("held")]).await;
    assert_eq!(remaining(&project, "held").await, 100, "a hold freezes no lifetime purchase");
}

#[tokio::test]
async fn a_spend_that_is_given_back_after_a_restart_is_carried_no_longer() {
    let project = metered().await;
    play(&project, "a", &[paid("pro", -16, 14), Spent(-10, 80), paid("team", -1, 29)], &json!({})).await;
    assert_eq!(spend(&project, "a", 10, "new").await["remaining"], 450);
    assert_eq!(give_back(&project, "a", &(-10 * DAY + HOUR).to_string(), Some(60)).await.1["remaining"], 480);
}

#[tokio::test]
async fn windows_follow_the_anchor_or_the_calendar_in_any_time_zone() {
    let db = Database::migrated().await;
    let anchor = "'2027-01-31T23:30:00Z'";
    for zone in ["UTC", "Pacific/Auckland", "America/Los_Angeles"] {
        for (period, anchor, moment, window) in [
            ("month", anchor, "2027-02-28T23:29:59", ["2027-01-31T23:30", "2027-02-28T23:30"]),
            ("month", anchor, "2027-02-28T23:30:00", ["2027-02-28T23:30", "2027-03-31T23:30"]),
            ("month", anchor, "2027-04-01T00:00:00", ["2027-03-31T23:30", "2027-04-30T23:30"]),
            ("month", anchor, "2027-01-20T00:00:00", ["2026-12-31T23:30", "2027-01-31T23:30"]),
            ("week", anchor, "2027-03-15T00:00:00", ["2027-03-14T23:30", "2027-03-21T23:30"]),
            ("day", anchor, "2027-03-14T23:00:00", ["2027-03-13T23:30", "2027-03-14T23:30"]),
            ("month", "null", "2027-03-31T23:59:59", ["2027-03-01T00:00", "2027-04-01T00:00"]),
            ("week", "null", "2027-03-14T12:00:00", ["2027-03-08T00:00", "2027-03-15T00:00"]),
            ("day", "null", "2027-03-14T12:00:00", ["2027-03-14T00:00", "2027-03-15T00:00"]),
        ] {
            db.run(&format!("set timezone = '{zone}'")).await;
            let found = format!(
                "select array[lower(span) at time zone 'UTC', upper(span) at time zone 'UTC']
                from dodo_internal.clock_window('{period}', {anchor}, '{moment}Z') span"
            );
            assert_eq!(
                db.value(&found).await,
                json!(window.map(|time| format!("{time}:00"))),
                "{zone} {period} {moment}"
            );
        }
    }
}

#[tokio::test]
async fn what_is_spent_in_a_hold_comes_out_of_the_period_before_it() {
    let project = metered().await;
    for (who, paid_from) in [("dates kept", -2), ("dates moved", -1)] {
        play(&project, who, &[paid("pro", -32, -2), Spent(-9, 60), Is("on_hold", "pro", -2, -32, -2)], &json!({}))
            .await;
        assert_eq!(spend(&project, who, 40, "in the grace").await["remaining"], 0);
        let recovery = Event::subscription("active", who).billed(paid_from * DAY, (paid_from + 30) * DAY);
        project.apply([recovery.with(json!({"created_at": at(-32 * DAY)}))]).await;
        assert_eq!(spend(&project, who, 1, "after it").await["remaining"], 99, "{who}");
        assert_eq!(give_back(&project, who, "in the grace", None).await.1["remaining"], 99, "{who}");
    }
}

#[tokio::test]
async fn the_simulators_renewal_refills_and_its_failure_does_not() {
    let (project, dodo, id) = crate::cancelling::subscribed("pdt_pro").await;
    dodo.send_events_to(&project.service).await;
    project.db.run("insert into allowances values ('pro', 'calls', 100, 'month')").await;
    for (key, pays, left) in [("first", true, 100), ("second", false, 0), ("second", true, 100)] {
        assert_eq!(spend(&project, "a", 100, key).await["remaining"], 0);
        dodo.simulator.change(|world| world.renew(&id, pays)).unwrap();
        dodo.simulator.deliver().await;
        assert_eq!(remaining(&project, "a").await, left, "{key} {pays}");
    }
}
