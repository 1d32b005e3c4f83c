//! What the background work costs, and when it starts.

use crate::{
    changes::purchase,
    prelude::*,
    support::{
        app::{Answer, App},
        gateway::Call,
    },
};

fn is_sweep(call: &Call) -> bool {
    call.route.ends_with("billing_due_work")
}

/// With an API key and notices on.
async fn start(sweep_seconds: &str) -> (Project, Dodo, App) {
    let (dodo, app) = (Dodo::start().await, App::start(|_| Answer::Status(200)).await);
    let sweep = [("IDLE_SWEEP_SECONDS", sweep_seconds.into())];
    let project = Project::with(&[&dodo.settings()[..], &app.settings(), &sweep].concat()).await;
    until("it has the prices", async || project.db.count("products").await > 0).await;
    (project, dodo, app)
}

async fn wait_for_sweeps(project: &Project, count: usize) {
    project.gateway.state().calls.clear();
    until("it has swept", async || project.gateway.count(is_sweep) >= count).await;
}

#[tokio::test]
async fn an_idle_instance_only_asks_what_is_due_even_beside_work_that_cannot_be_done_yet() {
    let (project, _dodo, app) = start("1").await;
    project.apply(purchase("a").into_iter().chain([Event::subscription("on_hold", "in_grace")])).await;
    until("the app has heard", async || app.taken("a").len() == 2).await;
    let waiting = "update products set fetched_at = now() - interval '1 day';
        insert into webhook_events (webhook_id, attempts, next_attempt_at) values ('given up', 20, now());
        insert into billing_changes (user_id, type, data, next_attempt_at) values ('b', 'retry', '{}', now() + interval '1 hour'), ('b', 'behind it', '{}', now())";
    project.db.run(waiting).await;
    wait_for_sweeps(&project, 3).await;
    wait_for_sweeps(&project, 4).await;
    let others = Vec::from_iter(
        project.gateway.state().calls.iter().filter(|call| !is_sweep(call)).map(|call| call.route.clone()),
    );
    assert_eq!(others, [""; 0]);

    project.db.run("insert into manual_grants (user_id, tier) values ('c', 'pro'); insert into plans values ('pdt_new', 'pro')").await;
    until("a sweep notices the gift", async || app.taken("c") == ["tier.changed"]).await;
    until("and the new product", async || project.db.count("products where product_id = 'pdt_new'").await == 1).await;
}

#[tokio::test]
async fn what_an_instance_caused_or_knows_to_be_due_needs_no_sweep() {
    let (project, dodo, app) = start("3600").await;
    let mut refusals = 0..1;
    app.state().rule = Box::new(move |_| Answer::Status(refusals.next().map_or(200, |_| 500)));
    project.db.run("alter table subscriptions add constraint not_yet check (subscription_id <> 'sub_retried')").await;
    assert_eq!(project.deliver(&Event::subscription("active", "retried").by("retried")).await.status, 422);
    project.db.run("alter table subscriptions drop constraint not_yet").await;

    let soon = json!({"past_due_ends_at": chrono::Utc::now() + chrono::TimeDelta::seconds(4)});
    let tie = ["pro", "team"].map(|plan| Event::subscription("updated", "tied").by("tied").on(plan));
    dodo.knows([Event::subscription("expired", "tied")]);
    project.apply(tie.into_iter().chain([Event::subscription("past_due", "grace").by("grace").with(soon)])).await;
    until("the tie is put to Dodo", async || project.tier("tied").await == "hobby").await;
    until("the event is retried", async || app.taken("retried") == ["tier.changed"]).await;
    let ended = "billing_accounts where user_id = 'grace' and tier = 'hobby'";
    until("the grace ends", async || project.db.count(ended).await == 1).await;
    until("the refused notice is sent", async || project.db.count("billing_changes where sent_at is null").await == 0)
        .await;

    for path in ["/plans", "/me/offers"] {
        project.db.run("update products set fetched_at = 'epoch'").await;
        project.get(path, "a").await.ok();
        until(path, async || project.db.count("products where fetched_at = 'epoch'").await == 0).await;
    }
}

#[tokio::test]
async fn a_stuck_job_holds_up_no_other_and_nor_does_a_broken_schedule() {
    let (project, dodo, app) = start("1").await;
    let gate = Gate::shut();
    dodo.state().hold = Some(("GET /subscriptions/sub_overdue", gate.clone()));
    project.apply([Event::subscription("active", "overdue").billed(-40 * DAY, -10 * DAY)]).await;
    gate.reached().await;
    for (user, fault) in [("a", ""), ("b", "revoke all on function billing_due_work from service_role")] {
        let work = format!(
            "{fault}; insert into manual_grants (user_id, tier) values ('{user}', 'pro'); select billing_erase('{user}{user}')"
        );
        project.db.run(&work).await;
        until("the app hears", async || app.taken(user) == ["tier.changed"]).await;
        until("the erasure is done", async || project.db.count("erasures where completed_at is null").await == 0).await;
    }
}
