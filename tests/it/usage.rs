//! The ledger in the routes and the commands.

use crate::{
    allowances::{let_pass, metered, remaining, spend, usage},
    prelude::*,
};

#[tokio::test]
async fn a_pack_is_listed_sold_again_and_again_and_shown() {
    let (project, dodo) = Project::with_dodo().await;
    dodo.send_events_to(&project.service).await;
    let sold = "insert into allowances values ('hobby', 'calls', 10, 'once'), ('pro', 'images', null, 'day');
        insert into packs values ('pdt_credits', 'calls', 200, '1 day')";
    project.db.run(sold).await;
    let plans = send(project.service.get("/plans")).await.ok();
    assert_eq!(
        plans["tiers"][2]["allowances"],
        json!([{"meter": "images", "amount": null, "period": "day", "trial_amount": null, "is_per_seat": false}])
    );
    let pack = &plans["packs"][0];
    assert_eq!(
        json!([pack["product_id"], pack["price"], pack["amount"], pack["valid_for_seconds"]]),
        json!(["pdt_credits", 900, 200, DAY])
    );

    for quantity in [1, 3] {
        project.buy("a", json!({"product_id": "pdt_credits", "quantity": quantity})).await;
    }
    spend(&project, "a", 25, "job").await;
    let meter = |name, allowance, credits| json!({"user_id": "a", "meter": name, "remaining": credits, "allowance": allowance, "used": allowance, "resets_at": null, "credits": credits});
    let (own, others) = tokio::join!(project.get("/me/usage", "a"), project.get("/me/usage", "b"));
    assert_eq!(own.ok(), json!({"meters": [meter("calls", 10, 785), meter("images", 0, 0)]}));
    assert_eq!(others.ok()["meters"][0]["remaining"], 10);

    let shown = project.command(&["show", "a", "--json"]).await.ok().json();
    assert_eq!(
        json!([shown["usage"][0]["remaining"], shown["packs"][1]["spent"], shown["entries"][0]["key"]]),
        json!([785, 15, "job"])
    );
}

#[tokio::test]
async fn credit_gives_once_for_each_key() {
    let project = metered().await;
    for (key, left) in [(&["welcome"][..], 40), (&["--key", "welcome"], 40), (&[], 80)] {
        let credited = project.command(&[&["credit", "a", "calls", "40", "--json"], key].concat()).await.ok().json();
        assert_eq!(credited["remaining"], left);
    }
    project.command(&["credit", "a", "calls", "41", "welcome"]).await.failed_with("was used for 40 of calls");
    project.command(&["credit", "a", "calls", "-1"]).await.failed_with("amount must be above zero");
}

#[tokio::test]
async fn pruning_changes_no_balance_and_frees_no_credits_key() {
    let project = metered().await;
    project.db.run("insert into allowances values ('hobby', 'calls', 10, 'once')").await;
    project.apply([Event::subscription("active", "pro").by("pro")]).await;
    let credit = "select billing_credit('free', 'calls', 20, 'welcome')";
    project.db.run(credit).await;
    join_all(["free", "pro"].map(|user| spend(&project, user, 15, "old"))).await;
    let_pass(&project, "40 days").await;
    spend(&project, "pro", 7, "new").await;
    let balances = || join_all(["free", "pro"].map(|user| usage(&project, user)));
    let before = balances().await;

    for (flags, deleted) in [(&[][..], 0), (&["--ledger"], 2)] {
        let pruned = project.command(&[&["prune", "--older-than", "0s", "--json"], flags].concat()).await.ok().json();
        assert_eq!(pruned["deleted_spends"], deleted);
    }
    project
        .db
        .run(&format!("{credit}; update dodo_internal.meters set counted_from = null, known_during = null"))
        .await;
    assert_eq!((balances().await, remaining(&project, "free").await), (before, json!(15)));
}
