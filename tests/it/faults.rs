//! Lost calls, a database that goes away, and instances that are stopped or killed.

use std::{cell::RefCell, path::Path, time::Duration};

use futures_util::{StreamExt, stream};
use nix::sys::signal::Signal;

use crate::{
    prelude::*,
    support::{
        database::{PROJECT_DIR, cluster, scratch},
        history::histories,
        service::try_send,
        stack::postgres::SUPABASE_ROLES,
    },
};

const STEPS: [&str; 3] = ["customers", "subscriptions", "log"];

async fn assert_applied(project: &Project, event: &Event, who: &str) {
    assert_eq!(project.tier(who).await, "pro", "{who}");
    assert_eq!(project.db.count(&format!("customers where dodo_customer_id = 'cus_{who}'")).await, 1, "{who}");
    let logged = format!("select processed, error_message from webhook_events where webhook_id = '{}'", event.id);
    assert_eq!(project.db.row(&logged).await, json!({"processed": true, "error_message": null}), "{who}");
}

#[tokio::test]
async fn a_call_lost_once_is_retried_within_the_delivery() {
    let project = Project::start().await;
    for (n, (step, fault)) in itertools::iproduct!(STEPS, [Fault::LostBefore, Fault::LostAfter]).enumerate() {
        let (who, mut once) = (format!("{step}{n}"), Some(fault));
        project.gateway.fail(move |call| once.take_if(|_| call.step() == step));
        let event = Event::subscription("active", &who).by(&who);
        project.deliver(&event).await.ok();
        assert_applied(&project, &event, &who).await;
    }
}

#[tokio::test]
async fn a_call_that_stays_lost_gets_503_and_dodos_retry_is_applied() {
    let project = Project::start().await;
    for (n, (step, fault)) in itertools::iproduct!(STEPS, [Fault::LostBefore, Fault::LostAfter]).enumerate() {
        let who = format!("{step}{n}");
        let event = Event::subscription("active", &who).by(&who);
        project.gateway.fail(move |call| (call.step() == step).then(|| fault.clone()));
        let reply = project.deliver(&event).await;
        assert_eq!((reply.error(), reply.message()), ((503, "database_unavailable"), "the database is not answering"));

        project.gateway.recover();
        project.deliver(&event).await.ok();
        assert_applied(&project, &event, &who).await;
    }
}

#[tokio::test]
async fn the_code_decides_what_is_retried_and_no_database_text_gets_out() {
    let project = Project::start().await;
    for (status, body, calls, answer) in [
        (401, r#"{"code": "PGRST303", "message": "private"}"#, 4, 503),
        (500, r#"{"code": "40P01", "message": "private"}"#, 4, 503),
        (403, r#"{"code": "42501", "message": "private"}"#, 2, 503),
        (500, r#"{"code": "54000", "message": "private"}"#, 1, 422),
        (302, "private", 1, 503),
    ] {
        project.gateway.state().calls.clear();
        project.gateway.fail(move |call| (call.step() == "subscriptions").then_some(Fault::Answer(status, body)));
        let reply = project.deliver(&Event::subscription("active", "a")).await;
        assert_eq!(
            (reply.status, project.gateway.count(|call| call.step() == "subscriptions")),
            (answer, calls),
            "{body}"
        );
        assert!(!reply.message().contains("private") && !project.service.output().contains("private"));
    }
}

#[tokio::test]
async fn a_hang_ends_in_503_and_service_resumes() {
    let project = Project::start().await;
    let event = Event::subscription("active", "a").by("a");
    project.gateway.fail(|_| Some(Fault::HeldBefore(Gate::shut())));
    let (delivery, read, page, ready) = tokio::join!(
        project.deliver(&event),
        project.get("/me/subscription", "a"),
        project.get("/me/payments", "a"),
        project.get("/readyz", "a")
    );
    assert_eq!([delivery.error(), read.error(), page.error(), ready.error()], [(503, "database_unavailable"); 4]);
    project.get("/healthz", "a").await.ok();

    project.gateway.recover();
    project.deliver(&event).await.ok();
    assert_applied(&project, &event, "a").await;
}

#[tokio::test]
async fn a_checkout_that_a_slow_database_holds_up_blames_the_database() {
    let (project, _dodo) = Project::with_dodo().await;
    project.gateway.fail(|_| Some(Fault::Slow(Duration::from_millis(3200))));
    let reply = project.post("/me/checkout", "a", json!({"product_id": "pdt_pro"})).await;
    assert_eq!(reply.error(), (503, "database_unavailable"));
}

#[tokio::test]
async fn service_resumes_by_itself_when_postgres_restarts() {
    let dir = scratch();
    let cluster = cluster(dir.path(), &["fsync=off"]);
    let mut postgres = cluster.start(SUPABASE_ROLES, None).await.unwrap();
    let db = Database::create(&postgres.address, "app", "template0").await;
    db.push(Path::new(PROJECT_DIR)).unwrap();
    db.add_plans().await;
    let mut project = Project::on(db, &[]).await;
    project.apply([Event::subscription("active", "a").by("a")]).await;

    postgres.process.stop();
    let event = Event::subscription("active", "b").by("b");
    assert_eq!(project.deliver(&event).await.status, 503);
    assert_eq!(project.get("/me/subscription", "a").await.status, 503, "never the free tier");
    assert_eq!(project.get("/readyz", "a").await.status, 503);

    let _postgres = cluster.start(SUPABASE_ROLES, Some(postgres.address.port)).await.unwrap();
    project.db.client = project.db.connect("postgres").await;
    until("the retry is taken", async || project.deliver(&event).await.status == 200).await;
    assert_applied(&project, &event, "b").await;
    project.get("/readyz", "a").await.ok();
}

#[tokio::test]
async fn sigterm_finishes_the_requests_already_taken() {
    let mut project = Project::start().await;
    let event = Event::subscription("active", "a");
    let gate = project.gateway.hold(Fault::HeldBefore, |call| call.step() == "subscriptions");

    let (reply, ()) = tokio::join!(project.deliver(&event), async {
        gate.reached().await;
        project.service.signal(Signal::SIGTERM);
        until("it takes no more", async || project.service.get("/healthz").send().await.is_err()).await;
        gate.open();
    });
    reply.ok();
    until("it exits", async || project.service.process.has_exited()).await;
    assert!(project.service.process.child.wait().unwrap().success());
    assert_eq!(project.db.count("subscriptions").await, 1);
}

#[tokio::test]
async fn two_instances_killed_while_users_are_linked_end_with_every_tier_right() {
    let project = Project::start().await;
    let histories = Vec::from_iter(histories(2).take(120));
    let instances = RefCell::new([project.instance(&[]).await, project.instance(&[]).await]);
    let answered = tokio::sync::Semaphore::new(0);

    let events = histories.iter().flat_map(|history| &history.deliveries).enumerate();
    let deliver = stream::iter(events).for_each_concurrent(32, async |(n, event)| {
        for attempt in n.. {
            let request = instances.borrow()[attempt % 2].delivery(event);
            if let Some(reply) = try_send(request).await.ok().filter(|reply| reply.status != 503) {
                reply.ok();
                break;
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        answered.add_permits(1);
    });
    let link = async {
        for history in &histories {
            let history_has_begun = format!("customers where dodo_customer_id = 'cus_{}'", history.who);
            until("its first event is in", async || project.db.count(&history_has_begun).await == 1).await;
            project.db.link(&history.who, &format!("cus_{}", history.who)).await;
        }
    };
    let kill = async {
        for round in 0..6 {
            let successor = project.instance(&[]).await;
            answered.acquire_many(60).await.unwrap().forget();
            instances.borrow()[round % 2].signal(Signal::SIGKILL);
            instances.borrow_mut()[round % 2] = successor;
        }
    };
    tokio::join!(deliver, link, kill);

    join_all(histories.iter().map(|history| history.assert_end(&project))).await;
    assert_eq!(project.db.count("webhook_events where not processed").await, 0);
}

#[tokio::test]
async fn an_event_that_a_firewall_refuses_fails_alone() {
    let project = Project::start().await;
    project
        .gateway
        .fail(|call| call.body.contains("sub_blocked").then_some(Fault::Answer(403, "<html>Blocked</html>")));
    let events = Vec::from_iter(
        (0..20).map(|n| n.to_string()).chain(["blocked".into()]).map(|who| Event::subscription("active", &who)),
    );
    let stored = Vec::from_iter(project.deliver_at_once(&events).await.iter().map(|reply| reply.status == 200));
    assert_eq!((stored, project.db.count("subscriptions").await), ([[true; 20].as_slice(), &[false]].concat(), 20));
}
