//! `docs/recipes.md`, run as it is printed.

use crate::{
    changes::settled,
    linking::id,
    prelude::*,
    recipes::{follow, in_either_schema, subscriber},
};

const PAGE: &str = include_str!("../../docs/recipes.md");

#[tokio::test]
async fn a_retired_product_keeps_its_subscribers_and_a_pass_runs_out() {
    in_either_schema(async |project, _| {
        for words in ["on_sale = false", "valid_for"] {
            follow(&project.db, PAGE, words).await;
        }
        project.apply([subscriber("a", "a"), Event::purchase("pdt_pro_30_days", "b").by("b")]).await;
        let on_sale = project.db.count("plans where product_id = 'pdt_pro_monthly' and on_sale").await;
        let pass = project.account("b").await;
        assert_eq!(
            json!([on_sale, project.tier("a").await, pass["tier"], pass["access_ends_at"]]),
            json!([0, "pro", "pro", at(20 * DAY)])
        );
    })
    .await;
}

#[tokio::test]
async fn a_sign_up_gets_a_trial_and_neither_fails_nor_hangs_without_one() {
    in_either_schema(async |project, schema| {
        let db = &project.db;
        follow(db, PAGE, "start_trial").await;
        let sign_up = async |n| db.run(&format!("insert into auth.users (id) values ('{}')", id(n))).await;
        sign_up(1).await;
        assert!(project.account(&id(1)).await["access_ends_at"].is_string());

        let holder = db.connect("postgres").await;
        holder.batch_execute(&format!("begin; update {schema}.plans set tier = tier")).await.unwrap();
        sign_up(2).await;
        holder.batch_execute("rollback").await.unwrap();
        db.run("update tiers set name = 'renamed' where name = 'pro'").await;
        sign_up(3).await;
        db.run("update tiers set name = 'pro' where name = 'renamed'").await;
        assert_eq!([db.count("auth.users").await, db.count("manual_grants").await], [3, 1]);
        follow(db, PAGE, "interval '1 day' on conflict").await;
        assert_eq!((db.count("manual_grants").await, project.tier(&id(3)).await), (3, json!("pro")));
    })
    .await;
}

#[tokio::test]
async fn what_was_left_rolls_over_once_and_a_refund_leaves_it() {
    in_either_schema(async |project, _| {
        let db = &project.db;
        follow(db, include_str!("../../docs/usage.md"), "insert into packs").await;
        follow(db, PAGE, "roll_over").await;
        project
            .apply([subscriber("a", "a").billed(-30 * DAY, -HOUR).at(-30 * DAY), Event::payment("succeeded", "a")])
            .await;
        db.run("select billing_spend('a', 'generations', 30, 'job')").await;
        db.run("update ledger_entries set created_at = now() - interval '9 days'").await;
        for end in [30 * DAY, 31 * DAY] {
            settled(db).await;
            project.apply([subscriber("a", "a").billed(-HOUR, end).at(end / DAY)]).await;
        }
        project.apply([Event::refund("succeeded", "a")]).await;
        settled(db).await;
        assert_eq!(project.get("/me/usage", "a").await.ok()["meters"][0]["credits"], 70);
    })
    .await;
}

#[tokio::test]
async fn the_hundredth_lifetime_plan_closes_the_sale_and_a_later_one_still_counts() {
    in_either_schema(async |project, _| {
        project.db.run("insert into plans values ('pdt_lifetime', 'pro')").await;
        follow(&project.db, PAGE, "close_lifetime_sale").await;
        let bought = |n: i32| Event::purchase("pdt_lifetime", &n.to_string()).by(&n.to_string());
        project.deliver_at_once(&Vec::from_iter((1..100).map(bought))).await;
        for (n, retired) in [(99, 0), (100, 1), (101, 1)] {
            project.apply([bought(n)]).await;
            assert_eq!(project.db.count("plans where not on_sale").await, retired);
        }
        assert_eq!(project.tier("101").await, "pro");
    })
    .await;
}
