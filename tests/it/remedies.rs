//! Each of `doctor`'s warnings ends once its remedy is followed.

use crate::{doctor::examine, prelude::*};

enum Step {
    Deliver(Event),
    Sql(&'static str),
    Run(&'static str),
    AtDodo(Event),
    /// What follows `select`, and must be true.
    Holds(&'static str),
}
use Step::*;

async fn take(project: &Project, dodo: &Dodo, steps: Vec<Step>) {
    for step in steps {
        match step {
            Deliver(event) => drop(project.deliver(&event).await),
            Sql(statement) => project.db.run(statement).await,
            Run(command) => drop(project.command(&Vec::from_iter(command.split(' '))).await.ok()),
            AtDodo(event) => dodo.knows([event]),
            Holds(fact) => assert_eq!(project.db.value(&format!("select {fact}")).await, true, "{fact}"),
        }
    }
}

async fn assert_each_ends(cases: Vec<(&str, Vec<Step>, Vec<Step>)>) {
    for (check, cause, remedy) in cases {
        let (project, dodo) = Project::with_dodo().await;
        let is_found = async || examine(&project, &[]).await.1.contains(&format!("warning {check}"));
        take(&project, &dodo, cause).await;
        assert!(is_found().await, "{check} is not found");
        take(&project, &dodo, remedy).await;
        assert!(!is_found().await, "{check} does not end");
    }
}

fn active(who: &str) -> Event {
    Event::subscription("active", who).by("a")
}

fn ending(who: &str) -> Step {
    Deliver(active(who).with(json!({"cancel_at_next_billing_date": true})).at(HOUR))
}

#[tokio::test]
async fn warnings_about_money_end() {
    let refunded = || {
        vec![Deliver(active("a")), Deliver(Event::payment("succeeded", "a")), Deliver(Event::refund("succeeded", "a"))]
    };
    let paid_again = Event::payment("succeeded", "a").with(json!({"payment_id": "pay_next", "created_at": at(HOUR)}));
    let pack = || {
        vec![
            Sql("insert into packs values ('pdt_pack', 'images', 10)"),
            Deliver(Event::purchase("pdt_pack", "a").by("a")),
        ]
    };
    let spent =
        [Sql("select billing_spend('a', 'images', 10, 'all')"), Deliver(Event::refund("succeeded", "a").at(600))];
    let in_dollars =
        Event::refund("succeeded", "a").with(json!({"is_partial": true, "amount": 100, "currency": "USD"}));
    assert_each_ends(vec![
        ("contested_payments", refunded(), vec![ending("a")]),
        ("contested_payments", refunded(), vec![Deliver(paid_again)]),
        ("double_subscriptions", vec![Deliver(active("a")), Deliver(active("b"))], vec![ending("b")]),
        ("several_tiers", vec![Deliver(active("a")), Deliver(active("b").on("team"))], vec![ending("a")]),
        (
            "paying_for_lifetime",
            vec![Deliver(active("a")), Deliver(Event::purchase("pdt_team", "a").by("a"))],
            vec![ending("a")],
        ),
        (
            "refunded_after_use",
            pack().into_iter().chain(spent).collect(),
            vec![Sql("update dodo_internal.money_moves set happened_at = happened_at - interval '8 days'")],
        ),
        (
            "unshared_refunds",
            pack().into_iter().chain([Deliver(in_dollars.clone())]).collect(),
            vec![
                Sql("update refunds set converted_amount = 900"),
                AtDodo(in_dollars),
                Run("sync"),
                Holds("taken_back = 5 from pack_grants"),
            ],
        ),
    ])
    .await;
}

#[tokio::test]
async fn warnings_about_owners_end() {
    let unowned = || vec![Deliver(Event::purchase("pdt_pro", "a"))];
    let gift = || {
        vec![
            Sql("insert into users (supabase_user_id, dodo_customer_id) values ('a', 'cus_own')"),
            Deliver(active("giver")),
        ]
    };
    let shared = Sql("insert into users (supabase_user_id, dodo_customer_id) values ('a', 'cus_a'), ('b', 'cus_a')");
    assert_each_ends(vec![
        ("unowned_purchases", unowned(), vec![Run("link a cus_a")]),
        ("unowned_purchases", unowned(), vec![Deliver(Event::refund("succeeded", "a"))]),
        ("linkable_owners", vec![Deliver(active("a"))], vec![Run("link --owners")]),
        ("unlinked_subscribers", gift(), vec![Run("link a cus_giver --force")]),
        ("unlinked_subscribers", gift(), vec![Run("move sub_giver a")]),
        ("shared_customers", vec![shared], vec![Run("link b cus_a --force")]),
    ])
    .await;
}

#[tokio::test]
async fn warnings_about_events_and_the_set_up_end() {
    let failed = || vec![Deliver(active("a").without("product_id").at(-HOUR))];
    let overdue = active("a").with(json!({"next_billing_date": at(-4 * DAY)})).at(-DAY);
    let unmapped = || vec![Deliver(active("a").on("new"))];
    let unknown = vec![Deliver(active("a")), Sql("update subscriptions set unknown_at = now()")];
    assert_each_ends(vec![
        ("failed_events", failed(), vec![AtDodo(active("a")), Run("sync")]),
        ("overdue_renewals", vec![Deliver(overdue)], vec![AtDodo(active("a")), Run("sync")]),
        ("unmapped_products", unmapped(), vec![Sql("insert into plans values ('pdt_new', 'pro')")]),
        (
            "unmapped_products",
            unmapped(),
            vec![Sql("update billing_settings set unmapped_tier = null; update subscriptions set created_at = now() - interval '8 days'")],
        ),
        ("unknown_statuses", vec![Deliver(Event::subscription("hibernating", "a"))], vec![Deliver(active("a").at(HOUR))]),
        ("unknown_subscriptions", unknown, vec![Sql("delete from subscriptions")]),
        (
            "other_policies",
            vec![Sql("create policy mine on payments for select to authenticated using (false)")],
            vec![Sql("comment on policy mine on payments is 'checked'")],
        ),
    ])
    .await;
}

#[tokio::test]
async fn it_notices_that_webhooks_are_not_arriving_until_one_does() {
    let (project, dodo) = Project::with_dodo().await;
    let is_found = async |registered: i64| {
        let endpoint = json!({"id": "ep", "url": "https://example.com", "secret": crate::support::events::SECRET, "created_at": at(registered)});
        dodo.put("webhooks", endpoint);
        examine(&project, &[]).await.1.contains("webhooks_missing")
    };
    for (who, bought, expected) in [("fresh", -HOUR, false), ("old", -2 * DAY, true)] {
        take(&project, &dodo, vec![AtDodo(active(who).with(json!({"created_at": at(bought)}))), Run("sync")]).await;
        assert_eq!([is_found(-3 * DAY).await, is_found(-DAY).await], [expected, false]);
    }
    project.apply([active("another")]).await;
    assert!(!is_found(-3 * DAY).await);
}
