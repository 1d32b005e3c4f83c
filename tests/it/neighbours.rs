//! Sharing a project with an app: its row cap, its foreign keys, its transactions and its pool.

use reqwest::Method;

use crate::{prelude::*, support::service::Service};

#[tokio::test]
async fn a_low_row_cap_and_a_second_foreign_key_change_no_answer() {
    let (db, dodo) = (Database::migrated().await, Dodo::start().await);
    db.cap_rows(2).await;
    db.run(
        "insert into tiers select 't' || n, n from generate_series(2, 6) n;
        insert into plans select 'pdt_' || n, 'paid' from generate_series(1, 7) n;
        alter table tiers add featured text references plans",
    )
    .await;
    let project = Project::on(db, &dodo.settings()).await;
    let tiers = send(project.service.get("/plans")).await.ok()["tiers"].take();
    assert_eq!([&tiers, &tiers[1]["product_ids"]].map(|list| list.as_array().unwrap().len()), [7, 7]);

    let payments: Vec<_> = (0..12).map(|n| Event::payment("succeeded", &n.to_string()).by("a")).collect();
    project.apply(payments.clone()).await;
    for (query, length, next) in [("limit=20", 12, None), ("limit=7", 7, Some(7)), ("offset=7", 5, None)] {
        let page = project.get(&format!("/me/payments?{query}"), "a").await.ok();
        assert_eq!((page["items"].as_array().unwrap().len(), page["next_offset"].as_i64()), (length, next));
    }

    let replay = ["replay", "--json"].into_iter().chain(payments.iter().map(|event| event.id.as_str()));
    assert_eq!(project.command(&Vec::from_iter(replay)).await.ok().json()["applied"], 12);
    dodo.knows(payments);
    assert_eq!(project.command(&["sync", "--json"]).await.ok().json()["counts"]["payments"]["unchanged"], 12);
    project.apply([Event::subscription("active", "b"), Event::subscription("new", "c")]).await;
    assert!(project.command(&["doctor"]).await.stdout.contains("unowned_purchases"), "the last of three findings");
}

#[tokio::test]
async fn while_the_app_holds_the_billing_lock_deliveries_leave_it_the_pool() {
    let project = Project::with(&[("METRICS_PORT", "0".into())]).await;
    let instances = join_all([&[]; 4].map(|changes| project.instance(changes))).await;
    let app = project.db.connect("postgres").await;
    app.batch_execute("begin; update plans set tier = tier").await.unwrap();

    let kinds = |n: usize| [Event::subscription("active", &n.to_string()), Event::payment("succeeded", &n.to_string())];
    let events: Vec<_> = (0..200).flat_map(kinds).collect();
    let deliveries = events.iter().enumerate().map(|(n, event)| send(instances[n / 2 % 4].delivery(event)));
    let watch = async {
        // The log and the background work have advisory locks too, whose keys begin otherwise.
        let seated = "pg_locks where locktype = 'advisory' and granted
            and classid::bigint = hashtextextended('dodo_internal', 0) >> 32 & 4294967295
            and database = (select oid from pg_database where datname = current_database())";
        until("three are seated", async || project.db.count(seated).await >= 4).await;
        for _ in 0..20 {
            assert!(project.db.count(seated).await <= 4, "the lock itself, and three seats");
            assert_eq!(project.rest(Method::GET, "/plans", None).send().await.unwrap().status(), 200);
        }
        let is_turned_away = async |it: &Service| it.metrics().await.contains(r#"errors_total{kind="transient"}"#);
        until("one is turned away", async || join_all(instances.iter().map(is_turned_away)).await.contains(&true))
            .await;
        app.batch_execute("commit").await.unwrap();
    };
    let (replies, ()) = tokio::join!(join_all(deliveries), watch);

    let refused = events.iter().zip(replies).filter(|(_, reply)| reply.status != 200);
    project.apply(refused.map(|(event, _)| event.clone())).await;
    assert_eq!([project.db.count("subscriptions").await, project.db.count("payments").await], [200, 200]);
}
