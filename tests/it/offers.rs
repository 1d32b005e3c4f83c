//! What a user may buy: `/me/offers`, and the routes that go by the same rule.

use crate::{
    cancelling::{manage, subscribed},
    prelude::*,
    simulator::reprice,
    support::simulator::objects::product,
};

/// Pro monthly, yearly and for life, Team, and a pack.
pub async fn shop() -> (Project, Dodo) {
    let (project, dodo) = Project::with_dodo().await;
    dodo.put("products", product("pdt_yearly", "Pro", 19_000, Some("Year")));
    dodo.put("products", product("pdt_team_life", "Team for life", 99_000, None));
    let sold = "insert into plans values ('pdt_yearly', 'pro'), ('pdt_lifetime', 'pro');
        insert into packs values ('pdt_credits', 'calls', 200)";
    project.db.run(sold).await;
    project.command(&["sync"]).await.ok();
    (project, dodo)
}

/// The user is linked to `cus_<who>`, and both we and Dodo know these events.
pub async fn given(project: &Project, dodo: &Dodo, who: &str, events: impl IntoIterator<Item = Event>) {
    let events = Vec::from_iter(events.into_iter().map(|event| event.by(who)));
    project.db.link(who, &format!("cus_{who}")).await;
    dodo.knows(events.clone());
    project.apply(events).await;
}

pub async fn offers(project: &Project, who: &str) -> Vec<Value> {
    serde_json::from_value(project.get("/me/offers", who).await.ok()["items"].take()).unwrap()
}

async fn checkout(project: &Project, who: &str, plan: &str) -> Reply {
    project.post("/me/checkout", who, json!({"product_id": format!("pdt_{plan}")})).await
}

fn last_trial(dodo: &Dodo) -> Value {
    dodo.calls("POST /checkouts").pop().unwrap().body["subscription_data"]["trial_period_days"].take()
}

#[tokio::test]
async fn each_state_has_its_actions() {
    let (project, dodo) = shop().await;
    let is = |status, fields| Event::subscription(status, "").with(fields);
    let waiting = json!({"product_id": "pdt_team", "scheduled_change": {"product_id": "pdt_pro", "quantity": 1}});
    let trial = json!({"trial_period_days": 60, "previous_billing_date": at(-40 * DAY), "has_payment_method": false});
    let processing = Event::payment("processing", "").with(json!({"created_at": at(-DAY)}));
    let charged_back = [is("active", json!({})), Event::payment("succeeded", ""), Event::dispute("lost", "")];
    // For Pro monthly, yearly and for life, Team, and the pack.
    let states: [(&[Event], _); 14] = [
        (&[], "buy buy buy buy buy"),
        (&[is("active", json!({}))], "current upgrade buy upgrade buy"),
        (&[is("active", json!({"product_id": "pdt_team"}))], "downgrade downgrade buy current buy"),
        (&[is("active", waiting)], "wait wait buy keep buy"),
        (&[is("active", json!({"scheduled_change": {"product_id": 7}}))], "current upgrade buy upgrade buy"),
        (&[is("active", json!({"cancel_at_next_billing_date": true}))], "resume resume buy resume buy"),
        (&[is("on_hold", json!({}))], "fix_payment fix_payment buy fix_payment buy"),
        (&[is("active", trial)], "fix_payment fix_payment buy fix_payment buy"),
        (&[is("active", json!({"has_payment_method": false}))], "current fix_payment buy fix_payment buy"),
        (&[is("paused", json!({}))], "unpause unpause buy unpause buy"),
        (&[Event::purchase("pdt_lifetime", "")], "owned owned owned buy buy"),
        (&[is("pending", json!({})), processing], "wait wait wait buy buy"),
        (&charged_back, "contact contact buy contact buy"),
        (&[Event::subscription("active", "giver")], "current contact buy contact buy"),
    ];
    for (events, expected) in states {
        project.db.run("delete from subscriptions; delete from payments; delete from disputes").await;
        project.db.link("a", "cus_").await;
        project.apply(events.iter().map(|event| event.clone().by("a"))).await;
        let actions = Vec::from_iter(offers(&project, "a").await.into_iter().map(|mut offer| offer["action"].take()));
        assert_eq!(actions, Vec::from_iter(expected.split(' ')));
    }
    assert_eq!(dodo.count(|call| !call.query.contains_key("page_number")), 0);
}

#[tokio::test]
async fn each_subscription_has_its_actions() {
    let (project, dodo) = shop().await;
    let is = |status, fields| Event::subscription(status, "").with(fields);
    let leaving = is("active", json!({"cancel_at_next_billing_date": true}));
    let (held, for_life) = (is("on_hold", json!({})), Event::purchase("pdt_lifetime", ""));
    let states: [(&[Event], _); 9] = [
        (&[is("active", json!({}))], "update_card portal cancel"),
        (
            &[is("active", json!({"scheduled_change": {"product_id": "pdt_yearly", "quantity": 1}}))],
            "keep update_card portal cancel",
        ),
        (&[is("paused", json!({}))], "update_card unpause cancel"),
        (&[is("expired", json!({}))], ""),
        (&[Event::subscription("active", "giver")], "cancel"),
        (&[leaving.clone(), for_life.clone()], "update_card portal"),
        (&[leaving], "update_card portal resume"),
        (&[held.clone(), for_life], "portal cancel"),
        (&[held], "fix_payment portal cancel"),
    ];
    for (events, expected) in states {
        project.db.run("delete from subscriptions; delete from payments; delete from webhook_events").await;
        project.db.link("a", "cus_").await;
        project.apply(events.iter().map(|event| event.clone().by("a"))).await;
        let actions = project.get("/me/subscriptions", "a").await.ok()["items"][0]["actions"].take();
        assert_eq!(actions, json!(Vec::from_iter(expected.split_whitespace())));
    }
    assert_eq!(dodo.count(|call| !call.query.contains_key("page_number")), 0);
}

#[tokio::test]
async fn a_tier_that_is_owned_for_life_is_never_billed_again() {
    let (project, dodo) = shop().await;
    project.db.run("insert into packs values ('pdt_lifetime', 'calls', 50)").await;
    given(&project, &dodo, "a", [Event::subscription("active", "a"), Event::purchase("pdt_lifetime", "a")]).await;
    assert_eq!(checkout(&project, "a", "lifetime").await.error(), (409, "already_owned"), "although it is a pack too");
    let more = json!({"product_id": "pdt_pro", "quantity": 2});
    assert_eq!(manage(&project, "change", more).await.error(), (409, "already_owned"));
    manage(&project, "cancel", json!({})).await.ok();
    assert_eq!(manage(&project, "resume", json!({})).await.error(), (409, "already_owned"));
    let actions = Vec::from_iter(offers(&project, "a").await.into_iter().map(|mut offer| offer["action"].take()));
    assert_eq!(actions, ["owned", "owned", "owned", "buy", "buy"]);

    let leaving =
        json!({"cancel_at_next_billing_date": true, "scheduled_change": {"product_id": "pdt_pro", "quantity": 1}});
    given(
        &project,
        &dodo,
        "b",
        [Event::subscription("active", "b").on("team").with(leaving), Event::purchase("pdt_lifetime", "b")],
    )
    .await;
    let resumed = project.post("/me/subscription/resume", "b", json!({})).await;
    assert_eq!(resumed.error(), (409, "already_owned"), "it would renew as Pro");
    assert_eq!(offers(&project, "b").await[3]["action"], "buy");
}

#[tokio::test]
async fn a_trial_that_was_changed_to_another_tier_still_counts_for_its_own() {
    let (project, dodo) = shop().await;
    reprice(&dodo, "pdt_team", json!({"trial_period_days": 14}));
    project.command(&["sync"]).await.ok();
    for (who, changed) in [("failed", "on_hold"), ("paid", "active")] {
        let step = |name, plan, day: i64, to: i64| {
            let trial = json!({"trial_period_days": 14, "created_at": at(-20 * DAY)});
            Event::subscription(name, who).on(plan).at(day * DAY).billed(day * DAY, to * DAY).with(trial)
        };
        let story = [
            step("active", "team", -20, -6),
            step(changed, "pro", -10, 20),
            step("cancelled", "pro", -10, 20).at(-DAY),
        ];
        given(&project, &dodo, who, story).await;
        checkout(&project, who, "team").await.ok();
        assert_eq!(
            json!([last_trial(&dodo), offers(&project, who).await[3]["trial_period_days"]]),
            json!([0, 0]),
            "{who}"
        );
    }
}

#[tokio::test]
async fn an_anonymous_user_is_asked_to_sign_up() {
    let (project, _dodo) = shop().await;
    let mut claims = project.claims("a");
    claims["is_anonymous"] = true.into();
    let offers = send(project.service.get("/me/offers").bearer_auth(project.key.sign(&claims))).await.ok();
    assert_eq!(Vec::from_iter(offers["items"].as_array().unwrap().iter().map(|it| &it["action"])), ["sign_up"; 5]);
}

#[tokio::test]
async fn a_tier_is_sold_once_and_another_beside_it() {
    let (project, dodo) = shop().await;
    project.db.run("insert into plans values ('pdt_team_life', 'team')").await;
    given(&project, &dodo, "monthly", [Event::subscription("active", "monthly")]).await;
    given(&project, &dodo, "life", [Event::purchase("pdt_team_life", "life")]).await;
    let refusal = checkout(&project, "monthly", "yearly").await;
    assert!(refusal.error() == (409, "has_subscription") && refusal.message().contains("`change`"), "{refusal:?}");
    checkout(&project, "monthly", "team").await.ok();
    assert_eq!(checkout(&project, "life", "pro").await.error(), (409, "already_owned"));

    let team = Event::subscription("active", "monthly").on("team").with(json!({"subscription_id": "sub_team"}));
    project.apply([team, Event::subscription("active", "life")]).await;
    let report = project.command(&["doctor"]).await.stdout;
    assert!(
        report.contains("have for life: 1 (life on pro)") && report.contains("at once: 1 (monthly on pro, team)"),
        "{report}"
    );
}

#[tokio::test]
async fn only_a_recent_payment_that_is_processing_blocks_its_tier() {
    let (project, dodo) = shop().await;
    for (who, status, age, is_blocked) in [
        ("a", "processing", DAY, true),
        ("b", "processing", 4 * DAY, false),
        ("c", "requires_customer_action", DAY, false),
    ] {
        // No event has told of the subscription.
        dodo.knows([Event::subscription("pending", who).by(who)]);
        let payment = Event::payment("processing", who).with(json!({"status": status, "created_at": at(-age)}));
        given(&project, &dodo, who, [payment]).await;
        checkout(&project, who, "team").await.ok();
        checkout(&project, who, "credits").await.ok();
        assert_eq!(checkout(&project, who, "yearly").await.error().1 == "payment_pending", is_blocked, "{who}");
    }
}

#[tokio::test]
async fn paid_days_that_are_left_are_not_paid_twice_and_give_no_second_allowance() {
    let (project, dodo) = shop().await;
    project.db.run("insert into allowances values ('pro', 'calls', 100, 'month')").await;
    let cancelled = Event::subscription("cancelled", "a").with(json!({"cancel_at_next_billing_date": true}));
    given(&project, &dodo, "a", [cancelled]).await;
    crate::windows::spent_at(&project, "a", -DAY, 70).await;
    checkout(&project, "a", "team").await.ok();
    assert_eq!((last_trial(&dodo), &offers(&project, "a").await[0]["trial_period_days"]), (Value::Null, &json!(20)));
    project.post("/me/checkout", "a", json!({"product_id": "pdt_pro", "quantity": 4})).await.ok();
    assert_eq!(last_trial(&dodo), 5);
    project.buy("a", json!({"product_id": "pdt_pro"})).await;
    project.apply(dodo.take_events()).await;
    assert_eq!(json!([last_trial(&dodo), dodo.all("payments")[0]["total_amount"]]), json!([20, 0]));
    assert_eq!(project.account("a").await["subscription"]["will_renew"], true);
    assert_eq!(crate::allowances::remaining(&project, "a").await, 30);

    let dispute = |outcome, time| Event::dispute(outcome, "a").at(time).with(json!({"created_at": chrono::Utc::now()}));
    project.apply([Event::payment("succeeded", "a"), dispute("lost", -2)]).await;
    assert!(project.command(&["doctor"]).await.stdout.contains(" after sub_a)"));
    project.apply([dispute("won", -1)]).await;

    // The days are rounded up, so the old subscription ends first.
    project.db.run("update subscriptions set next_billing_date = now() where subscription_id = 'sub_a'").await;
    assert_eq!(crate::allowances::remaining(&project, "a").await, 30);
    crate::simulator::renew(&dodo, &dodo.all("subscriptions")[1]["subscription_id"], true);
    project.apply(dodo.take_events()).await;
    assert_eq!(crate::allowances::remaining(&project, "a").await, 100);
}

#[tokio::test]
async fn a_tier_has_one_trial() {
    let (project, dodo) = shop().await;
    for plan in ["pdt_pro", "pdt_yearly", "pdt_team"] {
        reprice(&dodo, plan, json!({"trial_period_days": 7}));
    }
    project.command(&["sync"]).await.ok();
    project.buy("a", json!({"product_id": "pdt_pro"})).await;
    let mut ended = dodo.all("subscriptions").remove(0);
    (ended["status"], ended["cancel_at_next_billing_date"]) = ("cancelled".into(), true.into());
    project.apply([Event::new("subscription.cancelled", ended).at(HOUR)]).await;

    let days = Vec::from_iter(offers(&project, "a").await.into_iter().map(|mut it| it["trial_period_days"].take()));
    assert_eq!((last_trial(&dodo), days), (Value::Null, [0, 0, 0, 7, 0].map(Value::from).to_vec()));
    checkout(&project, "a", "yearly").await.ok();
    assert_eq!(last_trial(&dodo), 0);
}

#[tokio::test]
async fn any_owner_on_hold_may_give_a_card_and_is_not_linked_by_it() {
    let (project, dodo) = Project::with_dodo().await;
    let held = Event::subscription("on_hold", "link").by("a");
    dodo.knows([held.clone()]);
    project.apply([held]).await;
    submit_form(&manage(&project, "payment-method", json!({})).await.ok()["payment_url"], 0).await;
    assert_eq!(manage(&project, "payment-method", json!({})).await.error(), (404, "no_customer"));
    assert_eq!(project.account("a").await["subscription"]["status"], "active");
    assert_eq!(project.post("/me/portal", "a", json!({})).await.error(), (404, "no_customer"));
}

#[tokio::test]
async fn a_repeated_cancel_ends_one_subscription_and_the_one_that_renews_is_shown() {
    for (status, plan) in [("active", "pro"), ("on_hold", "team")] {
        let (project, dodo, first) = subscribed("pdt_pro").await;
        let second = Event::subscription(status, "second").on(plan).by("a").with(json!({"created_at": at(HOUR)}));
        dodo.knows([second.clone()]);
        project.apply([second]).await;
        for _ in 0..2 {
            let shown = manage(&project, "cancel", json!({})).await.ok()["subscription"].take();
            assert_eq!(json!([shown["subscription_id"], shown["will_renew"]]), json!([first, true]), "{status}");
        }
        project.db.run("update subscriptions set cancel_asked_at = now() - interval '61 seconds'").await;
        manage(&project, "cancel", json!({})).await.ok();
        assert_eq!(dodo.get("subscriptions", first)["cancel_at_next_billing_date"], true);
    }
}

#[tokio::test]
async fn neither_an_upgrade_that_is_being_paid_nor_a_deleted_row_lets_a_tier_be_bought_twice() {
    let (project, dodo) = shop().await;
    let slow = Event::payment("processing", "a").with(json!({"created_at": at(-HOUR)}));
    given(&project, &dodo, "a", [Event::subscription("active", "a"), slow]).await;
    assert_eq!(checkout(&project, "a", "team").await.error(), (409, "payment_pending"));
    project.db.run("delete from users").await;
    assert_eq!(checkout(&project, "a", "pro").await.error(), (409, "already_owned"));
    assert_eq!(project.tier("a").await, "pro");
}

#[tokio::test]
async fn a_purchase_whose_webhook_is_late_is_not_sold_again() {
    let (project, dodo) = shop().await;
    for plan in ["pro", "lifetime"] {
        project.buy(plan, json!({"product_id": format!("pdt_{plan}")})).await;
        assert_eq!(checkout(&project, plan, plan).await.error(), (409, "already_owned"));
        assert_eq!(project.tier(plan).await, "pro", "what Dodo said is stored");
    }
    let calls = dodo.state().calls.len();
    checkout(&project, "pro", "credits").await.ok();
    assert_eq!(dodo.state().calls.len(), calls + 1, "a pack needs no look");

    project.buy("disputed", json!({"product_id": "pdt_lifetime"})).await;
    let paid = dodo.all("payments").pop().unwrap();
    dodo.simulator.change(|world| world.charge_back(&paid["payment_id"])).unwrap();
    for (failure, status) in [(Some(500), 502), (Some(404), 200), (Some(403), 200), (None, 200)] {
        dodo.fail(move |call| failure.filter(|_| call.query.contains_key("customer_id")));
        assert_eq!(checkout(&project, "disputed", "lifetime").await.status, status, "{failure:?}");
    }
}
