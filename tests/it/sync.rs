//! `sync`, against the stand-in for Dodo's API.

use chrono::Utc;

use crate::prelude::*;

/// The added, corrected, unchanged and failed of one kind.
fn counts(report: &Value, kind: &str) -> [u64; 4] {
    ["added", "corrected", "unchanged", "failed"].map(|name| report["counts"][kind][name].as_u64().unwrap())
}

async fn sync(project: &Project) -> Value {
    project.command(&["sync", "--json"]).await.ok().json()
}

fn subscriptions(count: usize) -> impl Iterator<Item = Event> {
    (0..count)
        .map(|n| Event::subscription(["active", "cancelled", "on_hold"][n % 3], &format!("u{n}")).by(&format!("u{n}")))
}

#[tokio::test]
async fn it_imports_every_page_of_every_kind_and_a_second_run_corrects_nothing() {
    let (project, dodo) = Project::with_dodo().await;
    dodo.knows(subscriptions(230));
    dodo.knows([
        Event::payment("succeeded", "u0"),
        Event::purchase("pdt_team", "u1").by("u1"),
        Event::purchase("pdt_team", "u4").by("u4"),
    ]);
    dodo.knows([Event::refund("succeeded", "u4"), Event::dispute("opened", "u0")]);
    let totals = [("customers", 230), ("subscriptions", 230), ("payments", 3), ("refunds", 1), ("disputes", 1)];

    let rehearsal = project.command(&["sync", "--dry-run", "--json"]).await.ok().json();
    assert_eq!(project.db.count("customers").await + project.db.count("subscriptions").await, 0);
    let (first, second) = (sync(&project).await, sync(&project).await);
    assert_eq!(rehearsal["counts"], first["counts"]);
    for (kind, total) in totals {
        assert_eq!([counts(&first, kind), counts(&second, kind)], [[total, 0, 0, 0], [0, 0, total, 0]], "{kind}");
        assert_eq!(project.db.count(kind).await, total as i64);
    }
    // The third has been on hold since its last billing date, and the fourth was refunded.
    assert_eq!(
        join_all(["u0", "u1", "u2", "u4"].map(|user| project.tier(user))).await,
        ["pro", "team", "hobby", "hobby"]
    );
}

#[tokio::test]
async fn it_corrects_what_a_webhook_missed_and_blanks_nothing() {
    let (project, dodo) = Project::with_dodo().await;
    let extras = json!({"addons": [{"addon_id": "adn_1"}], "past_due_ends_at": at(DAY)});
    let events = [
        Event::subscription("past_due", "a").by("a").with(extras),
        Event::subscription("on_hold", "b").by("b"),
        Event::purchase("pdt_pro", "c"),
        Event::refund("succeeded", "c"),
        Event::dispute("opened", "c"),
    ];
    project.apply(events.clone()).await;
    project.apply([Event::subscription("active", "missed").by("missed")]).await;
    dodo.knows(events.into_iter().chain([Event::subscription("expired", "missed")]));
    let snapshot = "select to_jsonb(s) - '{event_at,event_tiebreak,claimed_at}'::text[] from subscriptions s where user_id <> 'missed'
        union all select to_jsonb(p) - '{event_at,event_tiebreak}'::text[] from payments p
        union all select to_jsonb(r) - '{event_at,event_tiebreak}'::text[] from refunds r
        union all select to_jsonb(d) - '{event_at,event_tiebreak}'::text[] from disputes d order by 1";
    let before = project.db.column(snapshot).await;

    let report = project.command(&["sync"]).await.ok().stdout;
    assert!(report.lines().any(|line| line.starts_with("sub_missed  corrected  status")), "{report}");
    assert_eq!(report.matches("corrected").count(), 1, "{report}");
    assert_eq!(project.db.column(snapshot).await, before);
    assert_eq!(project.db.value("select user_id from subscriptions where status = 'expired'").await, "missed");
}

#[tokio::test]
async fn it_corrects_addons_and_drops_a_deadline_that_is_over() {
    let (project, dodo) = Project::with_dodo().await;
    let with_addons = |who, quantity: i64| {
        let addons = Vec::from_iter((quantity > 0).then(|| json!({"addon_id": "adn_1", "quantity": quantity})));
        Event::subscription("active", who).with(json!({"addons": addons}))
    };
    let late = |who| Event::subscription("past_due", who).with(json!({"past_due_ends_at": at(-DAY)}));
    project.apply([with_addons("a", 1), with_addons("b", 0), with_addons("c", 0), late("d"), late("e")]).await;
    dodo.knows([
        with_addons("a", 2),
        with_addons("b", 3).with(json!({"recurring_pre_tax_amount": 2400})),
        with_addons("c", 0),
        Event::subscription("active", "d"),
        Event::subscription("past_due", "e").with(json!({"next_billing_date": at(50 * DAY)})),
    ]);
    assert_eq!(counts(&sync(&project).await, "subscriptions"), [0, 4, 1, 0]);
    let quantities =
        project.db.column("select addons #> '{0,quantity}' from subscriptions order by subscription_id").await;
    assert_eq!(quantities, json!([2, 3, null, null, null]));
    assert_eq!(project.db.count("subscriptions where past_due_ends_at is not null").await, 0);
    assert_eq!(dodo.calls("GET /subscriptions/sub_c").len(), 0);
}

#[tokio::test]
async fn it_never_beats_a_webhook_that_comes_while_it_reads() {
    let (project, dodo) = Project::with_dodo().await;
    let gate = Gate::shut();
    dodo.knows([Event::subscription("active", "a").by("a")]);
    dodo.state().hold = Some(("GET /subscriptions", gate.clone()));

    let (report, ()) = tokio::join!(sync(&project), async {
        gate.reached().await;
        let mut cancelled = Event::subscription("cancelled", "a");
        cancelled.body["timestamp"] = Utc::now().to_rfc3339().into();
        project.apply([cancelled]).await;
        gate.open();
    });
    assert_eq!(counts(&report, "subscriptions"), [0, 0, 1, 0]);
    assert_eq!(project.db.value("select status from subscriptions").await, "cancelled");
}

#[tokio::test]
async fn a_webhook_that_it_overtook_still_fills_the_gaps() {
    let (project, dodo) = Project::with_dodo().await;
    let events = [
        Event::payment("succeeded", "a"),
        Event::subscription("past_due", "a").with(json!({"past_due_ends_at": at(DAY)})),
    ];
    dodo.knows(events.clone());
    sync(&project).await;
    project.apply(events).await;
    assert_eq!(
        project.db.row("select tax, past_due_ends_at from payments, subscriptions").await,
        json!({"tax": 300, "past_due_ends_at": at(DAY)})
    );
}

#[tokio::test]
async fn a_hold_that_it_finds_counts_from_the_billing_date_unless_an_earlier_webhook_knows_better() {
    let (project, dodo) = Project::with_dodo().await;
    let held = |who| Event::subscription("on_hold", who).by(who);
    let long_ago = json!({"previous_billing_date": at(-90 * DAY), "next_billing_date": at(-60 * DAY)});
    dodo.knows([held("told"), held("repeated"), Event::subscription("past_due", "stale").by("stale").with(long_ago)]);
    sync(&project).await;
    project.apply([held("told").at(-DAY), held("repeated").at(HOUR)]).await;
    sync(&project).await;
    assert_eq!(join_all(["told", "repeated", "stale"].map(|user| project.tier(user))).await, ["pro", "hobby", "hobby"]);
}

#[tokio::test]
async fn it_waits_out_429s() {
    let (project, dodo) = Project::with_dodo().await;
    dodo.knows(subscriptions(3));
    let mut calls = 0..;
    dodo.fail(move |_| (calls.next().unwrap() % 3 != 2).then_some(429));
    assert_eq!(counts(&sync(&project).await, "subscriptions"), [3, 0, 0, 0]);
}

#[tokio::test]
async fn after_a_failure_halfway_a_rerun_finishes() {
    let (project, dodo) = Project::with_dodo().await;
    dodo.knows(subscriptions(150));
    dodo.fail(|call| (call.route == "GET /subscriptions" && call.query["page_number"] == "1").then_some(500));
    let partial = project.command(&["sync", "--json"]).await.failed_with("Dodo answered 500").json();
    assert_eq!((&partial["complete"], counts(&partial, "subscriptions")), (&json!(false), [100, 0, 0, 0]));

    dodo.recover();
    assert_eq!(counts(&sync(&project).await, "subscriptions"), [50, 0, 100, 0]);
}

#[tokio::test]
async fn one_unreadable_object_fails_alone_and_is_named() {
    let (project, dodo) = Project::with_dodo().await;
    dodo.knows(subscriptions(2).chain([Event::subscription("active", "odd").without("product_id")]));
    let report = project.command(&["sync", "--json"]).await.failed_with("not every object").json();
    assert_eq!(counts(&report, "subscriptions"), [2, 0, 0, 1]);
    assert_eq!(
        report["details"],
        json!([{"id": "sub_odd", "change": "failed", "detail": "data.product_id is missing"}])
    );
}

#[tokio::test]
async fn it_can_be_kept_to_one_customer() {
    let (project, dodo) = Project::with_dodo().await;
    for who in ["a", "b"] {
        dodo.knows([
            Event::subscription("active", who),
            Event::payment("succeeded", who),
            Event::refund("succeeded", who),
        ]);
    }
    project.command(&["sync", "--customer", "cus_a"]).await.ok();
    let row = project
        .db
        .row("select dodo_customer_id, s.subscription_id, refund_id from customers, subscriptions s, payments, refunds")
        .await;
    assert_eq!(row, json!({"dodo_customer_id": "cus_a", "subscription_id": "sub_a", "refund_id": "ref_a"}));

    project.command(&["sync", "--customer", "../payments"]).await.failed_with("404");
    project.command_with(&["sync"], &[("DODO_PAYMENTS_API_KEY", "".into())]).await.failed_with("DODO_PAYMENTS_API_KEY");
}

#[tokio::test]
async fn it_reads_every_payment_past_a_cap_on_pages_in_any_order() {
    // Oldest first, newest first, and in no order.
    for (step, repeats) in [(1, false), (529, true), (211, false), (211, true)] {
        let (project, dodo) = Project::with_dodo().await;
        let paid =
            |n: i64| json!({"payment_id": format!("pay_{n}"), "created_at": at(n * step % 530 * HOUR - 30 * DAY)});
        dodo.knows((1..=529).map(|n| Event::payment("succeeded", "a").with(paid(n))));
        dodo.simulator.change(|world| (world.quirks.last_page, world.quirks.repeats_last_page) = (1, repeats));
        assert_eq!(counts(&sync(&project).await, "payments"), [529, 0, 0, 0], "{step}");
    }
}
