//! Chargebacks and refunds of a subscription's payments.

use crate::{
    cancelling::{manage, subscribed},
    ordering::in_every_order,
    prelude::*,
};

#[derive(Clone, Copy, Debug)]
enum Step {
    /// The days of its billing dates.
    Active(i64, i64),
    /// Its day and amount.
    Paid(i64, i64),
    /// A payment that names the subscription only among several.
    PaidWithAnother(i64),
    /// On the page for a new card, with its `charge_type`.
    NewCard(i64, Option<&'static str>),
    /// The day of the payment, and of the dispute.
    Disputed(&'static str, i64, i64),
    Refunded(i64),
}
use Step::*;

fn event(who: &str, step: Step) -> Event {
    let about = |paid_on: i64, made_on: i64| {
        let id = |kind| format!("{kind}_{who}_{paid_on}");
        json!({"payment_id": id("pay"), "refund_id": id("ref"), "dispute_id": id("dis"), "created_at": at(made_on * DAY)})
    };
    match step {
        Active(from, to) => {
            let active = Event::subscription("active", who).at(from * DAY).billed(from * DAY, to * DAY);
            active.with(json!({"created_at": at(-400 * DAY)}))
        }
        Paid(day, amount) => {
            Event::payment("succeeded", who).with(about(day, day)).with(json!({"total_amount": amount}))
        }
        PaidWithAnother(day) => event(who, Paid(day, 1800))
            .with(json!({"subscription_id": null, "subscription_ids": ["sub_other", format!("sub_{who}")]})),
        NewCard(day, charge_type) => {
            event(who, Paid(day, 100)).with(json!({"is_update_payment_method": true, "charge_type": charge_type}))
        }
        Disputed(outcome, paid_on, day) => Event::dispute(outcome, who).with(about(paid_on, day)),
        Refunded(paid_on) => Event::refund("succeeded", who).with(about(paid_on, -1)),
    }
}

/// The day on which access ended, if it has.
async fn assert_end(project: &Project, story: &[Step], ended: Option<i64>) {
    let end = in_every_order(project, |who| story.iter().map(|step| event(who, *step)).collect()).await;
    let found = json!([end["account"]["tier"], end["account"]["subscription"]["access_ends_at"]]);
    assert_eq!(found, ended.map_or(json!(["pro", null]), |day| json!(["hobby", at(day * DAY)])), "{story:?}");
}

#[tokio::test]
async fn a_chargeback_since_the_last_renewal_ends_access_until_the_next_payment() {
    let project = Project::start().await;
    let (year, paid, lost) = (Active(-35, 330), Paid(-35, 1800), Disputed("lost", -35, -5));
    for (story, ended) in [
        (&[year, paid, lost][..], Some(-5)),
        (&[year, Paid(-37, 1800), Disputed("accepted", -37, -5)], Some(-5)),
        (&[year, PaidWithAnother(-35), lost], Some(-5)),
        (&[year, paid, Disputed("opened", -35, -5)], None),
        (&[year, Paid(-400, 1800), Disputed("lost", -400, -5)], None),
        // An upgrade is no renewal.
        (&[year, Active(-20, 345), paid, lost], Some(-5)),
        (&[year, paid, lost, Paid(-6, 500)], Some(-5)),
        (&[year, paid, lost, Paid(-4, 0)], Some(-5)),
        (&[year, paid, lost, Paid(-4, 500)], None),
        (&[year, paid, lost, NewCard(-4, None)], Some(-5)),
        (&[year, paid, lost, NewCard(-4, Some("renewal"))], None),
        // A renewal that cost nothing, after the dispute.
        (&[Active(-35, -3), Active(-3, 27), paid, lost], Some(-5)),
    ] {
        assert_end(&project, story, ended).await;
    }
}

#[tokio::test]
async fn a_dispute_that_is_won_after_all_gives_access_back() {
    let project = Project::start().await;
    project.db.link("a", "cus_a").await;
    project.apply([Active(-35, 330), Paid(-35, 1800), Disputed("expired", -35, -5)].map(|step| event("a", step))).await;
    let shown = project.command(&["show", "a"]).await.ok().stdout;
    assert!(shown.contains("a payment was charged back") && project.db.count("monthly_recurring_revenue").await == 0);
    project.apply([event("a", Disputed("won", -35, -5)).at(-1)]).await;
    assert_eq!(project.tier("a").await, "pro");
}

#[tokio::test]
async fn a_full_refund_of_the_periods_payment_ends_access_only_if_the_settings_say_so() {
    let project = Project::start().await;
    let (month, paid, refunded) = (Active(-10, 20), Paid(-10, 1800), Refunded(-10));
    assert_end(&project, &[month, paid, refunded], None).await;
    project.db.run("update billing_settings set refund_ends_access = true").await;
    assert_eq!(project.db.count("active_grants").await, 0);
    for (story, ended) in [
        (&[month, paid, refunded][..], Some(-1)),
        (&[month, paid, refunded, Paid(-9, 1800)], None),
        (&[month, paid, Refunded(-9), Paid(-9, 1800)], None),
        (&[month, paid, refunded, Paid(-9, 300)], Some(-1)),
        (&[month, paid, refunded, Paid(-40, 1800)], Some(-1)),
        (&[month, Paid(-40, 1800), Refunded(-40)], None),
    ] {
        assert_end(&project, story, ended).await;
    }
}

#[tokio::test]
async fn after_a_chargeback_the_way_on_is_to_cancel_and_buy_again() {
    cancel_and_buy_again(Event::dispute("lost", "a")).await;
}

#[tokio::test]
async fn so_it_is_after_a_refund_that_ends_access() {
    cancel_and_buy_again(Event::refund("succeeded", "a")).await;
}

async fn cancel_and_buy_again(reversal: Event) {
    let (project, dodo, id) = subscribed("pdt_pro").await;
    project.db.run("update billing_settings set refund_ends_access = true").await;
    let payment_id = &dodo.all("payments")[0]["payment_id"];
    project.apply([reversal.with(json!({"payment_id": payment_id, "created_at": chrono::Utc::now()}))]).await;
    for action in ["preview", "change"] {
        assert_eq!(
            manage(&project, action, json!({"product_id": "pdt_team"})).await.error(),
            (409, "payment_reversed")
        );
    }
    let pro = json!({"product_id": "pdt_pro"});
    assert_eq!(project.post("/me/checkout", "a", pro.clone()).await.error(), (409, "payment_reversed"));

    assert_eq!(manage(&project, "cancel", json!({})).await.ok()["subscription"], Value::Null);
    assert_eq!(dodo.get("subscriptions", id)["status"], "cancelled");
    project.buy("a", pro).await;
    project.apply(dodo.take_events()).await;
    assert_eq!(project.tier("a").await, "pro");
}
