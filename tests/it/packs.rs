//! Packs, credits and giving back.

use crate::{
    allowances::{let_pass, metered, remaining, spend, usage},
    prelude::*,
};

/// `pdt_<n>` buys n calls.
async fn with_packs() -> Project {
    let project = metered().await;
    project.db.run("insert into packs select 'pdt_' || n, 'calls', n from unnest(array[5, 100, 1000]) n").await;
    project
}

pub async fn give_back(project: &Project, user: &str, key: &str, amount: Option<i64>) -> (u16, Value) {
    project.rpc("billing_give_back", json!({"user_id": user, "key": key, "amount": amount})).await
}

fn part(who: &str, amount: i64) -> Event {
    Event::refund("succeeded", who).with(json!({"is_partial": true, "amount": amount}))
}

#[tokio::test]
async fn a_give_back_returns_each_part_to_where_it_came_from_once() {
    let project = with_packs().await;
    project.db.run("insert into allowances values ('hobby', 'calls', 10, 'day')").await;
    project.apply([Event::purchase("pdt_5", "a").by("a")]).await;
    assert_eq!(spend(&project, "a", 12, "yesterday").await["remaining"], 3);
    let_pass(&project, "1 day").await;
    spend(&project, "a", 4, "today").await;
    for _ in 0..2 {
        assert_eq!(give_back(&project, "a", "yesterday", None).await.1["given_back"], 12);
        let usage = usage(&project, "a").await;
        assert_eq!([&usage["used"], &usage["credits"]], [4, 5]);
    }
}

#[tokio::test]
async fn an_estimate_is_settled_once() {
    let project = metered().await;
    project.apply([Event::subscription("active", "a").by("a")]).await;
    spend(&project, "a", 50, "job").await;
    for (user, key, amount, status) in
        [("a", "job", 51, 400), ("a", "job", 0, 400), ("a", "", 1, 400), ("b", "job", 1, 200)]
    {
        let (found, reply) = give_back(&project, user, key, Some(amount)).await;
        assert!(found == status && reply["ok"] != true, "{reply}");
    }
    let replies = join_all((0..10).map(|_| give_back(&project, "a", "job", Some(30)))).await;
    assert!(replies.iter().all(|(_, reply)| reply["remaining"] == 80));
    assert_eq!(spend(&project, "a", 50, "job").await["remaining"], 80, "the key stays used");
}

#[tokio::test]
async fn a_cart_grants_size_times_quantity_once_whatever_it_cost() {
    let project = with_packs().await;
    let cart = json!([{"product_id": "pdt_100", "quantity": 3}, {"product_id": "pdt_1000", "quantity": 1}]);
    let order = || Event::purchase("", "a").by("a").with(json!({"product_cart": cart, "total_amount": 0}));
    project.apply([order(), order()]).await;
    project.db.run("update packs set amount = 200 where product_id = 'pdt_100'").await;
    project.replay_all().await;
    assert_eq!(remaining(&project, "a").await, 1300);

    let in_a_subscriptions_cart = Event::payment("succeeded", "b").by("b").with(json!({"product_cart": [cart[0]]}));
    project
        .apply([in_a_subscriptions_cart, Event::purchase("pdt_5", "c").by("b").with(json!({"status": "failed"}))])
        .await;
    assert_eq!(remaining(&project, "b").await, 600);
}

#[tokio::test]
async fn a_pack_follows_its_owner_and_counts_for_the_past_from_since() {
    let project = metered().await;
    let bought = |who, days: i64| {
        Event::purchase("pdt_pack", who)
            .with(json!({"created_at": at(-days * DAY), "customer": {"customer_id": "cus_a"}}))
    };
    project.apply([bought("carried_over", 50), bought("expired", 35), bought("recent", 5)]).await;
    project.db.run("insert into packs values ('pdt_pack', 'calls', 100, '30 days', now() - interval '40 days')").await;
    assert_eq!(remaining(&project, "a").await, 0);
    project.db.link("a", "cus_a").await;
    assert_eq!(spend(&project, "a", 30, "job").await["remaining"], 70);
    project.command(&["move", "pay_recent", "b"]).await.ok();
    assert_eq!([remaining(&project, "a").await, remaining(&project, "b").await], [0, 70]);
}

#[tokio::test]
async fn the_soonest_to_expire_goes_first_and_what_expired_stays_gone() {
    let project = with_packs().await;
    project.db.run("update packs set valid_for = amount * interval '1 day' where amount >= 100").await;
    project.apply(["1000", "5", "100"].map(|size| Event::purchase(&format!("pdt_{size}"), size).by("a"))).await;
    assert_eq!(spend(&project, "a", 150, "job").await["remaining"], 955);
    project.db.run("update pack_grants set expires_at = now() where amount = 100").await;
    assert_eq!(remaining(&project, "a").await, 955);
    assert_eq!(give_back(&project, "a", "job", None).await.1["remaining"], 1005);
}

#[tokio::test]
async fn a_refund_takes_its_share_of_that_pack_alone_in_either_order() {
    let project = with_packs().await;
    let pack = |who| Event::purchase("pdt_1000", who).by(who);
    project.apply([pack("a"), part("a", 900), part("b", 900), pack("b")]).await;
    project.apply([pack("c"), part("c", 900).with(json!({"currency": "INR"}))]).await;
    assert_eq!(join_all(["a", "b", "c"].map(|user| remaining(&project, user))).await, [500, 500, 1000]);

    project.apply([pack("d")]).await;
    spend(&project, "d", 400, "job").await;
    project.apply([Event::purchase("pdt_100", "other").by("d"), Event::subscription("active", "d").by("d")]).await;
    project.apply([Event::dispute("lost", "d")]).await;
    assert_eq!(remaining(&project, "d").await, 200);
    let report = project.command(&["doctor"]).await.ok().stdout;
    assert!(report.contains("1 (400 calls of pay_d)") && report.contains("1 (ref_c of pay_c)"), "{report}");
    assert!(!report.contains("unmapped"), "{report}");
    assert_eq!(give_back(&project, "d", "job", None).await.1["remaining"], 200);
}

#[tokio::test]
async fn a_key_that_was_given_back_whole_is_charged_anew() {
    let project = with_packs().await;
    project.apply([Event::subscription("active", "a").by("a"), Event::purchase("pdt_5", "a").by("a")]).await;
    for amount in [103, 103, 40] {
        for _ in 0..2 {
            assert_eq!(spend(&project, "a", amount, "job").await["remaining"], 105 - amount);
        }
        assert_eq!(give_back(&project, "a", "job", Some(amount)).await.1["remaining"], 105);
    }
    spend(&project, "a", 70, "other").await;
    assert_eq!(spend(&project, "a", 40, "job").await["ok"], false);
}

#[tokio::test]
async fn a_pack_that_is_moved_during_a_spend_pays_once() {
    let project = with_packs().await;
    let app = project.db.connect("postgres").await;
    for (who, earlier, ending, is_ok) in
        [("a", 0, "commit", false), ("b", 1, "commit", false), ("c", 0, "rollback", true)]
    {
        project.apply([Event::purchase("pdt_1000", who).by(who)]).await;
        if earlier > 0 {
            spend(&project, who, earlier, "earlier").await;
        }
        app.batch_execute(&format!("begin; select billing_spend('{who}', 'calls', 900, 'job')")).await.unwrap();
        let heir = format!("heir of {who}");
        project.command(&["move", &format!("pay_{who}"), &heir]).await.ok();
        let (reply, ()) = tokio::join!(spend(&project, &heir, 900, "job"), async {
            project.db.until_someone_waits().await;
            app.batch_execute(ending).await.unwrap();
        });
        assert_eq!(json!([reply["ok"], reply["remaining"]]), json!([is_ok, 100 - earlier]), "{who}");
    }
}

#[tokio::test]
async fn no_edit_of_packs_changes_what_was_bought() {
    let project = metered().await;
    project.db.run("insert into packs values ('pdt_pack', 'images', 100)").await;
    project.apply([Event::purchase("pdt_pack", "a").by("a")]).await;
    for (key, edit, left) in [
        (1, "update packs set amount = 500", 90),
        (2, "update packs set meter = 'pictures'", 80),
        (3, "insert into packs values ('pdt_pack', 'videos', 7)", 70),
        (4, "delete from packs", 60),
    ] {
        project.db.run(&format!("{edit}; select billing_spend('a', 'images', 10, '{key}')")).await;
        project.replay_all().await;
        let credits = "select meter, credits from billing_usage('{a}') where credits > 0";
        assert_eq!(project.db.rows(credits).await, json!([{"meter": "images", "credits": left}]), "{edit}");
    }
}

#[tokio::test]
async fn a_recurring_product_is_not_sold_as_a_pack() {
    let (project, dodo) = Project::with_dodo().await;
    dodo.put("products", crate::support::simulator::objects::product("pdt_monthly", "Credits", 900, Some("Month")));
    project.db.run("insert into packs values ('pdt_monthly', 'calls', 100), ('pdt_credits', 'calls', 200)").await;
    let checkout = project.post("/me/checkout", "a", json!({"product_id": "pdt_monthly"})).await;
    assert_eq!(checkout.error(), (422, "unknown_product"));
    let packs = send(project.service.get("/plans")).await.ok()["packs"].take();
    assert_eq!(json!([packs[0]["product_id"], packs[1]]), json!(["pdt_credits", null]));
    assert!(project.command(&["doctor"]).await.stdout.contains("are not sold as packs: pdt_monthly\n"));
}
