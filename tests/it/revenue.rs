//! `billing_daily_revenue`.

use crate::prelude::*;

/// `[days ago, currency, gross, tax, reversed, net]` for each row.
async fn revenue(project: &Project) -> Value {
    let rows = format!(
        "select json_build_array(timezone('UTC', '{}'::timestamptz)::date - day, currency, gross, tax, reversed, net) from billing_daily_revenue order by day, currency",
        at(0)
    );
    project.db.column(&rows).await
}

fn paid(who: &str) -> Event {
    let dollars =
        json!({"total_amount": 2337, "tax": 437, "currency": "USD", "settlement_amount": null, "settlement_tax": null});
    Event::purchase("pdt_pro", who).with(dollars)
}

#[tokio::test]
async fn a_refund_takes_its_share_before_tax_on_its_own_day_and_never_more_than_the_net() {
    let project = Project::start().await;
    let part = |id: &str, amount: i64, days_ago: i64| {
        let fields = json!({"refund_id": id, "is_partial": true, "amount": amount, "currency": "USD", "created_at": at(-days_ago * DAY)});
        Event::refund("succeeded", "a").with(fields)
    };
    let chargeback = Event::dispute("lost", "a")
        .with(json!({"amount": "2337", "currency": "USD", "created_at": at(-9 * DAY)}))
        .at(-DAY);
    project
        .apply([chargeback, part("one", 779, 5), part("two", 779, 4), paid("a"), Event::refund("failed", "a")])
        .await;
    let expected = json!([
        [10, "USD", 2337, 437, 0, 1900],
        [5, "USD", 0, 0, 633, -633],
        [4, "USD", 0, 0, 634, -634],
        [1, "USD", 0, 0, 633, -633]
    ]);
    assert_eq!(revenue(&project).await, expected);
}

#[tokio::test]
async fn a_payment_counts_as_it_was_settled_and_only_if_it_is_this_apps() {
    let project = Project::start().await;
    project.db.run("update billing_settings set unmapped_tier = null").await;
    let half = Event::refund("succeeded", "settled").with(json!({"is_partial": true, "amount": 900}));
    project.apply([Event::subscription("active", "settled"), Event::payment("succeeded", "settled"), half]).await;
    project.apply([paid("euros").with(json!({"currency": "EUR"})), Event::payment("failed", "failed")]).await;
    project
        .apply([paid("check").with(json!({"is_update_payment_method": true})), Event::purchase("pdt_theirs", "other")])
        .await;
    project.apply([Event::subscription("active", "app").on("theirs"), Event::payment("succeeded", "app")]).await;
    assert_eq!(
        revenue(&project).await,
        json!([[10, "EUR", 2337, 437, 0, 1900], [10, "USD", 1950, 325, 0, 1625], [1, "USD", 0, 0, 813, -813]])
    );
}

#[tokio::test]
async fn sync_fetches_each_payments_tax_once() {
    let (project, dodo) = Project::with_dodo().await;
    dodo.knows([Event::subscription("active", "a"), Event::payment("succeeded", "a")]);
    for _ in 0..2 {
        project.command(&["sync"]).await.ok();
    }
    assert_eq!(revenue(&project).await, json!([[10, "USD", 1950, 325, 0, 1625]]));
    assert_eq!(dodo.count(|call| call.route.starts_with("GET /payments/")), 1);
}

#[tokio::test]
async fn a_payment_with_no_tax_counts_in_full_whether_or_not_it_is_settled() {
    let project = Project::start().await;
    let untaxed = |who, settled: Value| paid(who).with(json!({"tax": null, "settlement_amount": settled}));
    project.apply([untaxed("a", json!(2000)), untaxed("b", Value::Null)]).await;
    assert_eq!(revenue(&project).await, json!([[10, "USD", 4337, 0, 0, 4337]]));
}
