//! Access follows the periods that were paid for, whatever dates a failed charge leaves behind.

use crate::{ordering::in_every_order, prelude::*};

/// An event's name, its day, its plan, and the days of its billing dates.
type Step = (&'static str, i64, &'static str, i64, i64);

fn event(who: &str, (name, day, plan, from, to): Step) -> Event {
    let event = Event::subscription(name, who).at(day * DAY).on(plan).billed(from * DAY, to * DAY);
    event.with(json!({"cancel_at_next_billing_date": name == "cancelled"}))
}

#[tokio::test]
async fn a_cancel_after_a_hold_gives_no_more_and_no_longer_than_was_paid_for() {
    let project = Project::start().await;
    let first = ("active", -40, "pro", -40, -10);
    let renewed = ("renewed", -10, "pro", -10, 20);
    let cancelled = ("cancelled", -1, "pro", -10, 20);
    for (why, story, tier, ends) in [
        ("the renewal failed", vec![first, ("on_hold", -10, "pro", -10, 20), cancelled], "hobby", None),
        ("only the cancel moved the dates", vec![first, ("past_due", -10, "pro", -40, -10), cancelled], "hobby", None),
        ("it was never seen active", vec![("on_hold", -10, "pro", -10, 20), cancelled], "hobby", None),
        (
            "the dates moved before the charge failed",
            vec![first, renewed, ("on_hold", -8, "pro", -10, 20), cancelled],
            "hobby",
            None,
        ),
        (
            "an upgrade failed",
            vec![renewed, ("on_hold", -9, "team", -9, 21), ("cancelled", -1, "team", -9, 21)],
            "pro",
            Some(20),
        ),
        (
            "the hold was settled",
            vec![first, ("on_hold", -10, "pro", -10, 20), ("active", -5, "pro", -10, 20), cancelled],
            "pro",
            Some(20),
        ),
        ("the renewal's events were lost", vec![first, cancelled], "pro", Some(20)),
    ] {
        let end = in_every_order(&project, |who| story.iter().map(|step| event(who, *step)).collect()).await;
        let found = json!([end["account"]["tier"], end["account"]["subscription"]["access_ends_at"]]);
        assert_eq!(found, json!([tier, ends.map(|day| at(day * DAY))]), "{why}");
    }
}

#[tokio::test]
async fn a_change_of_plan_that_fails_leaves_the_period_that_was_paid_for() {
    let project = Project::start().await;
    let year = |plan| ("active", -20, plan, -20, 345);
    let (shown, held) = (("plan_changed", -10, "team", -10, 20), ("on_hold", -9, "team", -10, 20));
    let (shown_in_the_year, held_in_the_year) =
        (("plan_changed", -10, "team", -20, 345), ("on_hold", -9, "team", -20, 345));
    for (why, story, tier, ends) in [
        ("the upgrade was shown as active first", vec![year("pro"), shown, held], "pro", Some(345)),
        ("the same with the dates kept", vec![year("pro"), shown_in_the_year, held_in_the_year], "pro", Some(345)),
        (
            "the hold shows the old plan again",
            vec![year("pro"), shown, ("on_hold", -9, "pro", -20, 345)],
            "pro",
            Some(345),
        ),
        (
            "the plan came first, and then its dates",
            vec![year("pro"), ("updated", -11, "team", -20, 345), shown, held],
            "pro",
            Some(345),
        ),
        ("only the hold has the new dates", vec![year("pro"), shown_in_the_year, held], "pro", Some(345)),
        (
            "the hold's dates differ a little",
            vec![year("pro"), shown, ("on_hold", -9, "team", -9, 21)],
            "pro",
            Some(345),
        ),
        (
            "so they do after a renewal",
            vec![
                ("active", -375, "pro", -375, -10),
                ("renewed", -10, "pro", -10, 355),
                ("on_hold", -9, "pro", -9, 356),
            ],
            "hobby",
            Some(-6),
        ),
        ("it went on hold at once", vec![year("pro"), held], "pro", Some(345)),
        ("it was a downgrade", vec![year("team"), ("past_due", -9, "pro", -9, 21)], "team", Some(345)),
        ("an upgrade before it was paid", vec![year("pro"), shown, ("on_hold", -9, "other", -9, 21)], "team", Some(20)),
        ("it was paid after all", vec![year("pro"), shown, held, ("active", -2, "team", -2, 28)], "team", None),
        (
            "it was a renewal on another plan",
            vec![("active", -39, "team", -39, -9), ("on_hold", -9, "pro", -9, 21)],
            "hobby",
            Some(-6),
        ),
    ] {
        let end = in_every_order(&project, |who| story.iter().map(|step| event(who, *step)).collect()).await;
        let found = json!([end["account"]["tier"], end["account"]["subscription"]["access_ends_at"]]);
        assert_eq!(found, json!([tier, ends.map(|day| at(day * DAY))]), "{why}");
    }
}

#[tokio::test]
async fn after_a_failed_change_the_owners_cancel_keeps_the_paid_year_and_the_merchants_does_not() {
    let (project, dodo) = Project::with_dodo().await;
    for (who, tier) in [("owner", "pro"), ("merchant", "hobby")] {
        let story =
            [("active", -20, "pro", -20, 345), ("on_hold", -9, "team", -9, 21)].map(|step| event(who, step).by(who));
        project.apply(story.clone()).await;
        dodo.knows(story);
        if who == "merchant" {
            dodo.knows([Event::subscription("cancelled", who)
                .on("team")
                .with(json!({"cancelled_at": chrono::Utc::now()}))]);
        }
        let account = project.post("/me/subscription/cancel", who, json!({})).await.ok();
        assert_eq!(dodo.get("subscriptions", format!("sub_{who}"))["status"], "cancelled");
        project.apply(dodo.take_events()).await;
        assert_eq!([&account["tier"], &project.tier(who).await], [tier; 2]);
    }
    assert_eq!(project.account("owner").await["subscription"]["access_ends_at"], at(345 * DAY));
}

#[tokio::test]
async fn the_paid_year_also_outlasts_a_failed_addon_a_lost_webhook_a_lagging_import_and_an_edit() {
    let (project, dodo) = Project::with_dodo().await;
    let said = |who, step| event(who, step).by(who);
    let (year, shown, held) =
        (("active", -20, "pro", -20, 345), ("plan_changed", -10, "team", -10, 20), ("on_hold", -9, "team", -10, 20));
    let users = ["addon", "lost", "lagging", "edited"];
    project.apply(users.map(|who| said(who, year))).await;
    project.db.run("update subscriptions set product_id = 'pdt_team' where user_id = 'edited'").await;
    let dearer = said("addon", ("on_hold", -9, "pro", -20, 345)).with(json!({"recurring_pre_tax_amount": 2000}));
    let cancelled = said("lagging", ("cancelled", -1, "team", -10, 20));
    project
        .apply([
            dearer,
            said("lost", shown),
            said("lagging", held),
            cancelled.clone(),
            said("edited", held).on("other"),
        ])
        .await;
    for at_dodo in [said("lagging", held), cancelled] {
        dodo.knows([said("lost", held), at_dodo]);
        project.command(&["sync"]).await.ok();
    }
    for who in users {
        let account = project.account(who).await;
        assert_eq!(
            json!([account["tier"], account["subscription"]["access_ends_at"]]),
            json!(["pro", at(345 * DAY)]),
            "{who}"
        );
    }
}

#[tokio::test]
async fn each_period_knows_its_product_and_how_it_began() {
    let project = Project::start().await;
    let story = [
        ("active", -40, "pro", -40, -33),
        ("renewed", -33, "pro", -33, -26),
        ("plan_changed", -29, "team", -29, -22),
        ("on_hold", -22, "team", -22, -15),
        ("active", -5, "team", -5, 2),
    ];
    let end = in_every_order(&project, |who| story.map(|step| event(who, step)).into()).await;
    let row = &end["subscriptions"][0];
    assert_eq!(row["paid_period_kinds"], json!(["recovery", "restart", "renewal", "first"]));
    assert_eq!(row["paid_period_products"], json!(["pdt_team", "pdt_team", "pdt_pro", "pdt_pro"]));
}

#[tokio::test]
async fn an_edit_by_hand_holds_until_the_next_event() {
    let project = Project::start().await;
    let first = event("a", ("active", -9, "pro", -10, 20)).by("a");
    project.apply([first, event("a", ("updated", -8, "pro", -10, 20))]).await;
    for (edit, tier) in [
        ("product_id = 'pdt_team'", "team"),
        ("product_id = 'pdt_pro', status = 'on_hold'", "pro"),
        ("on_hold_since = now() - interval '4 days'", "hobby"),
    ] {
        project
            .db
            .run(&format!("update subscriptions set {edit}; update subscriptions set refetched_at = now()"))
            .await;
        project.apply([event("a", ("active", -9, "pro", -10, 20))]).await;
        assert_eq!(project.tier("a").await, tier, "{edit}");
    }
    project.apply([event("a", ("updated", -1, "pro", -10, 20))]).await;
    assert_eq!(project.tier("a").await, "pro");
}

#[tokio::test]
async fn states_outlive_prune_and_a_repeated_sync_adds_none() {
    let (project, dodo) = Project::with_dodo().await;
    let story =
        [("active", -20, "pro", -20, 345), ("on_hold", -9, "team", -9, 21)].map(|step| event("a", step).by("a"));
    dodo.knows(story.clone());
    project.apply(story).await;
    for command in ["prune --older-than 0s", "sync", "sync", "sync"] {
        project.command(&Vec::from_iter(command.split(' '))).await.ok();
    }
    let states = async || project.db.count("dodo_internal.subscription_states").await;
    assert_eq!((project.tier("a").await, states().await), (json!("pro"), 3));
    project.db.run("truncate subscriptions").await;
    assert_eq!(states().await, 0);
}

#[tokio::test]
async fn a_trial_lasts_as_long_as_its_period_does() {
    let project = Project::start().await;
    let (begun, extended) = (("active", -10, "pro", -10, -3), ("updated", -4, "pro", -10, 11));
    for (story, ends) in [
        (vec![begun, extended], 11),
        (vec![begun, extended, ("plan_changed", -2, "team", -2, 28)], -2),
        (vec![begun, ("on_hold", -3, "pro", -10, 27)], -3),
        (vec![begun, ("renewed", -1, "pro", -1, 29)], -3),
    ] {
        project.db.run("delete from subscriptions").await;
        let trial = json!({"created_at": at(-10 * DAY), "trial_period_days": 7});
        let end =
            in_every_order(&project, |who| story.iter().map(|step| event(who, *step).with(trial.clone())).collect())
                .await;
        assert_eq!(end["account"]["subscription"]["trial_ends_at"], at(ends * DAY), "{story:?}");
        let is_paying = ends < 0 && end["account"]["subscription"]["status"] == "active";
        assert_eq!(project.db.count("monthly_recurring_revenue").await == 1, is_paying, "{story:?}");
    }
}

#[tokio::test]
async fn a_row_keeps_its_first_and_its_recent_periods_in_either_order() {
    let project = Project::start().await;
    let months = |who| (-30..0).map(move |n| event(who, ("renewed", n * 30, "pro", n * 30, n * 30 + 30)));
    project.apply(months("forth").chain(months("back").rev())).await;
    let starts =
        "select distinct array(select lower(period) from unnest(paid_periods) period) from subscription_access";
    assert_eq!(project.db.value(starts).await, json!([1, 2, 3, 4, 5, 6, 29, 30].map(|n| at(-n * 30 * DAY))));
}

#[tokio::test]
async fn only_a_trial_needs_a_card_to_renew() {
    let project = Project::start().await;
    for (who, has_card, from, will_renew) in [("a", false, -40, false), ("b", true, -40, true), ("c", false, -10, true)]
    {
        let fields = json!({"trial_period_days": 30, "has_payment_method": has_card});
        project.apply([Event::subscription("active", who).by(who).billed(from * DAY, 20 * DAY).with(fields)]).await;
        let subscription = project.account(who).await["subscription"].take();
        assert_eq!([&subscription["will_renew"], &subscription["has_payment_method"]], [will_renew, has_card], "{who}");
        let mut listed = project.get("/me/subscriptions", who).await.ok()["items"][0].take();
        listed["actions"].take();
        assert_eq!(listed, subscription);
    }
}

#[tokio::test]
async fn sync_finds_a_terms_last_cycle_and_doctor_a_term_of_one() {
    let (project, dodo) = Project::with_dodo().await;
    let term =
        json!({"subscription_period_interval": "Month", "subscription_period_count": 2, "expires_at": at(20 * DAY)});
    dodo.knows([Event::subscription("active", "a").by("a").with(term), Event::subscription("active", "b").by("b")]);
    project.command(&["sync"]).await.ok();
    assert_eq!(project.account("a").await["subscription"]["access_ends_at"], at(20 * DAY));
    assert_eq!(dodo.count(|call| call.route.starts_with("GET /subscriptions/")), 1);

    for (id, cycle, count) in [("pdt_pro", "Month", 2), ("pdt_team", "Year", 12)] {
        let mut product = dodo.get("products", id);
        product["price"]["payment_frequency_interval"] = cycle.into();
        product["price"]["subscription_period_interval"] = "Month".into();
        product["price"]["subscription_period_count"] = count.into();
        dodo.put("products", product);
    }
    let report = project.command(&["doctor"]).await.stdout;
    assert!(report.contains("The term is one cycle, so Dodo never renews pdt_team\n"), "{report}");
}
