//! However deliveries are ordered, the tables end the same.

use itertools::Itertools;

use crate::prelude::*;

/// Delivers the story in every order, each for a buyer of its own. Returns the one account that all end with.
pub async fn in_every_order(project: &Project, story: impl Fn(&str) -> Vec<Event>) -> Value {
    let (length, stored) = (story("").len(), project.db.count("users").await);
    let ends = (0..length).permutations(length).enumerate().map(async |(n, order)| {
        let who = format!("buyer{}x", stored + n as i64);
        project.db.link(&who, &format!("cus_{who}")).await;
        let events = story(&who);
        project.apply(order.into_iter().map(|index| events[index].clone())).await;

        let table = async |name| {
            project.db.rows(&format!("select * from {name} where customer_id = 'cus_{who}' order by 1")).await
        };
        let mut end = json!({
            "account": project.account(&who).await,
            "current": project.db.current_subscription(&who).await,
            "subscriptions": table("subscriptions").await,
            "payments": table("payments").await,
            "states": project.db.column(&format!(
                "select to_jsonb(s) - 'event_tiebreak' from dodo_internal.subscription_states s
                where subscription_id = 'sub_{who}' order by event_at, event_tiebreak"
            )).await,
        });
        // The tiebreak is a digest, which the buyer's name goes into.
        for name in ["subscriptions", "payments"] {
            for row in end[name].as_array_mut().unwrap() {
                row["event_tiebreak"] = Value::Null;
            }
        }
        serde_json::from_str::<Value>(&end.to_string().replace(&who, "x")).unwrap()
    });
    let ends = join_all(ends).await;
    ends.iter().for_each(|end| assert_eq!(*end, ends[0]));
    ends[0].clone()
}

#[tokio::test]
async fn the_four_events_of_a_purchase_in_any_of_24_orders() {
    let project = Project::start().await;
    let end = in_every_order(&project, |who| {
        let subscription = |name| Event::subscription(name, who);
        vec![subscription("active"), subscription("renewed"), subscription("updated"), Event::payment("succeeded", who)]
    })
    .await;

    assert_eq!([&end["account"]["tier"], &end["current"], &end["payments"][0]["user_id"]], ["pro", "sub_x", "x"]);
    for table in ["customers", "subscriptions", "payments"] {
        assert_eq!(project.db.count(table).await, 24);
    }
}

#[tokio::test]
async fn active_on_hold_renewed_and_cancelled_in_any_order() {
    let project = Project::start().await;
    let story = [("active", -400), ("on_hold", -300), ("renewed", -200), ("cancelled", -100)];
    let end =
        in_every_order(&project, |who| story.map(|(name, time)| Event::subscription(name, who).at(time)).into()).await;
    assert_eq!([&end["subscriptions"][0]["status"], &end["account"]["tier"]], ["cancelled", "hobby"]);
    assert_eq!(end["current"], Value::Null);
}

#[tokio::test]
async fn a_tie_goes_to_the_later_stage() {
    let project = Project::start().await;
    for (names, winner) in
        [(["pending", "on_hold", "active"], "active"), (["active", "past_due", "cancelled"], "cancelled")]
    {
        let end = in_every_order(&project, |who| names.map(|name| Event::subscription(name, who)).into()).await;
        assert_eq!(end["subscriptions"][0]["status"], winner);
    }
    let end =
        in_every_order(&project, |who| ["processing", "succeeded"].map(|name| Event::payment(name, who)).into()).await;
    assert_eq!(end["payments"][0]["status"], "succeeded");
}

#[tokio::test]
async fn a_tie_within_a_stage_goes_by_content() {
    let project = Project::start().await;
    let mut winners = Vec::new();
    for order in [1, 2, 3].into_iter().permutations(3) {
        project.db.run("delete from subscriptions").await;
        project.apply(order.iter().map(|n| Event::subscription("updated", "a").with(json!({"quantity": n})))).await;
        winners.push(project.db.value("select quantity from subscriptions").await);
    }
    assert!(winners.iter().all_equal(), "{winners:?}");
}

#[tokio::test]
async fn one_microsecond_decides() {
    let project = Project::start().await;
    let end = in_every_order(&project, |who| {
        let mut events = ["cancelled", "active"].map(|name| Event::subscription(name, who));
        events[0].body["timestamp"] = "2026-05-01T10:00:00.000001Z".into();
        events[1].body["timestamp"] = "2026-05-01T12:00:00.000002+02:00".into();
        events.into()
    })
    .await;
    assert_eq!(end["account"]["tier"], "pro");
}

#[tokio::test]
async fn a_hold_counts_from_its_first_event_in_any_order() {
    let project = Project::start().await;
    let story = [("on_hold", -9 * DAY), ("active", -8 * DAY), ("on_hold", -4 * DAY), ("on_hold", -HOUR)];
    let end =
        in_every_order(&project, |who| story.map(|(name, time)| Event::subscription(name, who).at(time)).into()).await;
    assert_eq!(end["account"]["subscription"]["access_ends_at"], at(-DAY));
    assert_eq!(end["account"]["tier"], "hobby");
}

#[tokio::test]
async fn a_hold_grants_no_more_and_no_longer_than_what_came_before_it() {
    let project = Project::start().await;
    for (story, tier) in [
        ([("active", -9, "pro"), ("paused", -2, "pro"), ("on_hold", -1, "pro")], "hobby"),
        ([("active", -9, "pro"), ("past_due", -6, "pro"), ("on_hold", -1, "pro")], "hobby"),
        ([("active", -9, "pro"), ("past_due", -2, "pro"), ("on_hold", -1, "pro")], "pro"),
        ([("active", -9, "team"), ("active", -2, "pro"), ("on_hold", -1, "team")], "pro"),
        ([("active", -9, "pro"), ("past_due", -2, "team"), ("past_due", -1, "team")], "pro"),
        ([("active", -9, "pro"), ("active", -2, "team"), ("on_hold", -1, "team")], "pro"),
    ] {
        let event = |who: &str, (name, day, plan): (&str, i64, &str)| {
            Event::subscription(name, who).at(day * DAY).with(json!({"product_id": format!("pdt_{plan}")}))
        };
        let end = in_every_order(&project, |who| story.map(|step| event(who, step)).into()).await;
        assert_eq!(end["account"]["tier"], tier, "{story:?}");
    }
}

#[tokio::test]
async fn a_plan_change_ends_a_trial_for_good() {
    let project = Project::start().await;
    let billed = |name, who: &str, from: i64, to: i64| {
        Event::subscription(name, who).at(from * DAY).with(json!({
            "trial_period_days": 14, "created_at": at(-5 * DAY),
            "previous_billing_date": at(from * DAY), "next_billing_date": at(to * DAY),
        }))
    };
    project.apply([billed("active", "trying", -5, 9).by("trying")]).await;
    assert_eq!(project.account("trying").await["subscription"]["trial_ends_at"], at(9 * DAY));
    assert_eq!(project.db.count("monthly_recurring_revenue").await, 0);

    let story = [("active", -5, 9), ("plan_changed", -3, 27), ("plan_changed", -1, 29)];
    let end = in_every_order(&project, |who| story.map(|(name, from, to)| billed(name, who, from, to)).into()).await;
    assert_eq!(end["account"]["subscription"]["trial_ends_at"], at(-3 * DAY));
    assert_eq!(project.db.value("select subscriptions from monthly_recurring_revenue").await, 6);
}

#[tokio::test]
async fn old_events_leave_customers_refunds_and_disputes_alone() {
    let project = Project::start().await;
    let renamed = json!({"customer": {"customer_id": "cus_a", "email": "new@example.com", "name": "New"}});
    project.apply([Event::refund("succeeded", "a").at(-10).with(renamed), Event::dispute("won", "a").at(-10)]).await;
    project.apply([Event::refund("failed", "a").at(-20), Event::dispute("lost", "a").at(-20)]).await;
    let row = project.db.row("select email, status, dispute_status from customers, refunds, disputes").await;
    assert_eq!(row, json!({"email": "new@example.com", "status": "succeeded", "dispute_status": "dispute_won"}));
}

#[tokio::test]
async fn an_event_without_a_time_keeps_that_of_its_first_attempt() {
    let project = Project::start().await;
    let [first, second] = ["cancelled", "active"].map(|name| {
        let mut event = Event::subscription(name, "a").by("a");
        event.body.as_object_mut().unwrap().remove("timestamp");
        event
    });
    project.gateway.fail(|call| (call.step() == "subscriptions").then_some(Fault::LostBefore));
    assert_eq!(project.deliver(&first).await.status, 503);
    project.gateway.recover();
    project.apply([second, first]).await;
    assert_eq!(project.tier("a").await, "pro");
}
