//! Buying, adding and dropping seats.

use crate::{
    prelude::*,
    support::{simulator::world::Card, teams::with_team},
};

async fn change(project: &Project, manager: &str, product: &str, seats: i32) -> Reply {
    project.post("/me/subscription/change?team=42", manager, json!({"product_id": product, "quantity": seats})).await
}

/// `[seats, the product that waits, its seats]`
async fn seats(project: &Project) -> Value {
    let account = project.team_account().await;
    let waiting = &account["subscription"]["scheduled_change"];
    json!([account["seats"], waiting["product_id"], waiting["quantity"]])
}

/// Brings `serve`'s next tries forward, until the seats are as expected.
async fn catch_up(project: &Project, expected: Value) {
    until("it is scheduled again", async || {
        project
            .db
            .run("update dodo_internal.errands set due_at = now() where due_at > now() + interval '20 seconds'")
            .await;
        tokio::time::sleep(std::time::Duration::from_millis(500)).await;
        seats(project).await == expected
    })
    .await;
}

async fn with_five_seats() -> (Project, Dodo) {
    let (project, dodo) = with_team().await;
    project.buy_for_team("boss", json!({"product_id": "pdt_team", "quantity": 5})).await;
    (project, dodo)
}

#[tokio::test]
async fn more_apply_now_and_once_and_fewer_wait() {
    let (project, dodo) = with_five_seats().await;
    let too_few = project.post("/me/checkout?team=42", "boss", json!({"product_id": "pdt_pro", "quantity": 2})).await;
    assert_eq!([too_few.error(), change(&project, "boss", "pdt_team", 2).await.error()], [(409, "too_few_seats"); 2]);
    let typo =
        project.post("/me/checkout?team=42", "boss", json!({"product_id": "pdt_pro", "email": "boss@acme"})).await;
    assert_eq!(typo.error(), (422, "email_required"));
    let billing_date = async || project.team_account().await["subscription"]["next_billing_date"].take();
    let before = billing_date().await;
    for fewer in [3, 4] {
        change(&project, "boss", "pdt_team", fewer).await.ok();
        assert_eq!(seats(&project).await, json!([5, "pdt_team", fewer]));
    }

    for reply in join_all(["boss", "deputy"].map(|manager| change(&project, manager, "pdt_team", 7))).await {
        reply.ok();
    }
    assert_eq!((seats(&project).await, billing_date().await), (json!([7, null, null]), before));
    assert_eq!(Vec::from_iter(dodo.all("payments").iter().map(|it| it["total_amount"].clone())), [29_400, 11_760]);

    project.db.run("insert into members select '42', n, false from generate_series(1, 9) n").await;
    assert_eq!(project.team_account().await["tier"], "team");
    assert!(project.command(&["doctor"]).await.stdout.contains("12 members and 7 seats"));
    project.db.run("update plans set is_per_seat = false where tier = 'pro'").await;
    project.post("/me/subscription/change?team=42", "boss", json!({"product_id": "pdt_pro"})).await.ok();
    assert_eq!(seats(&project).await, json!([7, "pdt_pro", 1]));
}

#[tokio::test]
async fn a_change_of_plan_that_waits_outlives_added_seats_a_repeat_an_outage_and_a_decline() {
    let (project, dodo) = with_five_seats().await;
    change(&project, "boss", "pdt_pro", 5).await.ok();
    for _ in 0..2 {
        change(&project, "boss", "pdt_team", 6).await.ok();
        assert_eq!(seats(&project).await, json!([6, "pdt_pro", 6]));
    }
    dodo.fail(|call| (call.body["effective_at"] == "next_billing_date").then_some(500));
    change(&project, "boss", "pdt_team", 7).await.ok();
    assert_eq!(seats(&project).await, json!([7, null, null]));
    dodo.recover();
    catch_up(&project, json!([7, "pdt_pro", 7])).await;

    let id = dodo.all("subscriptions")[0]["subscription_id"].as_str().unwrap().to_owned();
    dodo.simulator.change(|world| world.cards.insert(id, Card::Declines));
    assert_eq!(change(&project, "boss", "pdt_team", 8).await.error(), (409, "payment_declined"));
    // Asking again is refused meanwhile, and must not lose the change either.
    assert_eq!(change(&project, "boss", "pdt_pro", 7).await.status, 409);
    let is_warned_of =
        async || project.command(&["doctor"]).await.stdout.contains("whose scheduled change Dodo dropped");
    assert!(is_warned_of().await);
    let owed = async || project.get("/me/subscriptions?team=42", "boss").await.ok()["items"][0]["owed_change"].take();
    assert_eq!(owed().await["product_id"], "pdt_pro");
    submit_form(
        &project.post("/me/subscription/payment-method?team=42", "boss", json!({})).await.ok()["payment_url"],
        0,
    )
    .await;
    catch_up(&project, json!([7, "pdt_pro", 7])).await;
    assert!(!is_warned_of().await && owed().await.is_null());
}

#[tokio::test]
async fn a_change_that_could_not_be_scheduled_again_in_time_takes_the_next_billing_date() {
    let (project, dodo) = with_five_seats().await;
    change(&project, "boss", "pdt_pro", 5).await.ok();
    dodo.fail(|call| (call.body["effective_at"] == "next_billing_date").then_some(500));
    change(&project, "boss", "pdt_team", 6).await.ok();
    let id = dodo.all("subscriptions")[0]["subscription_id"].take();
    let renew = async || {
        crate::simulator::renew(&dodo, &id, true);
        dodo.simulator.deliver().await;
        json!([project.team_account().await["tier"], seats(&project).await])
    };
    assert_eq!(renew().await, json!(["team", [6, null, null]]));
    dodo.recover();
    catch_up(&project, json!([6, "pdt_pro", 6])).await;
    assert_eq!(renew().await, json!(["pro", [6, null, null]]));
}

#[tokio::test]
async fn a_change_that_is_owed_can_be_withdrawn_and_is_not_resumed_into_a_tier_owned_for_life() {
    for is_withdrawn in [true, false] {
        let (project, dodo) = with_five_seats().await;
        change(&project, "boss", "pdt_pro", 5).await.ok();
        dodo.fail(|call| (call.body["effective_at"] == "next_billing_date").then_some(500));
        change(&project, "boss", "pdt_team", 6).await.ok();
        let listed = async || project.get("/me/subscriptions?team=42", "boss").await.ok()["items"][0].take();
        let post = async |route, body| project.post(&format!("/me/subscription/{route}?team=42"), "boss", body).await;
        if is_withdrawn {
            assert_eq!(listed().await["actions"][0], "keep");
            post("change", json!({"product_id": "pdt_team", "expected_action": "keep"})).await.ok();
            assert!(listed().await["owed_change"].is_null());
        } else {
            post("cancel", json!({})).await.ok();
            let customer = dodo.all("subscriptions")[0]["customer"].take();
            project.apply([Event::purchase("pdt_pro", "life").with(json!({"customer": customer}))]).await;
            assert_eq!(post("resume", json!({})).await.error(), (409, "already_owned"));
        }
    }
}

#[tokio::test]
async fn added_seats_do_not_shrink_a_change_that_waits() {
    let (project, _dodo) = with_five_seats().await;
    change(&project, "boss", "pdt_pro", 8).await.ok();
    change(&project, "boss", "pdt_team", 6).await.ok();
    assert_eq!(seats(&project).await, json!([6, "pdt_pro", 8]));
}

#[tokio::test]
async fn added_seats_give_their_share_of_the_allowance_in_any_order() {
    let state = |seats: i32, days: i64| {
        let event = Event::subscription("active", "t").by("team:42").billed(-20 * DAY, 10 * DAY).at(days * DAY);
        event.with(json!({"quantity": seats, "created_at": at(-20 * DAY)}))
    };
    for order in [[0, 1, 2], [2, 0, 1]] {
        let (project, _dodo) = with_team().await;
        project.db.link("team:42", "cus_t").await;
        project.db.run("insert into allowances (tier, meter, amount, is_per_seat) values ('pro', 'exports', 100, true), ('hobby', 'exports', 7, true)").await;
        let allowance = async || project.get("/me/usage?team=42", "member").await.ok()["meters"][0]["allowance"].take();
        assert_eq!(allowance().await, 7);
        let states = [state(3, -20), state(5, -5), state(6, 0)];
        project.apply(order.map(|place| states[place].clone())).await;
        assert_eq!(allowance().await, 300 + 100 + 34);
        project.apply([state(6, 1).billed(-HOUR, 30 * DAY)]).await;
        assert_eq!(allowance().await, 600);
    }
}

#[tokio::test]
async fn seats_that_cost_nothing_yet_do_not_multiply_a_trials_amount() {
    let (project, dodo) = with_team().await;
    let mut product = dodo.get("products", "pdt_team");
    product["price"]["trial_period_days"] = json!(14);
    dodo.put("products", product);
    project.db.run("insert into allowances (tier, meter, amount, trial_amount, is_per_seat) values ('team', 'exports', 100, 20, true)").await;
    project.buy_for_team("boss", json!({"product_id": "pdt_team", "quantity": 10_000})).await;
    assert_eq!(project.get("/me/usage?team=42", "member").await.ok()["meters"][0]["allowance"], 20);
}

#[tokio::test]
async fn a_refund_of_added_seats_ends_nothing_and_they_do_not_stand_in_for_the_periods_payment() {
    for (refunded, tier) in [("seats", "pro"), ("t", "hobby")] {
        let (project, _dodo) = with_team().await;
        project.db.run("update billing_settings set refund_ends_access = true").await;
        let state = |seats: i32, days: i64| {
            let event = Event::subscription("active", "t").by("team:42").billed(-10 * DAY, 20 * DAY).at(days * DAY);
            event.with(json!({"quantity": seats, "created_at": at(-10 * DAY)}))
        };
        let for_seats = json!({"payment_id": "pay_seats", "total_amount": 7200, "created_at": at(-5 * DAY)});
        let refund = json!({"payment_id": format!("pay_{refunded}"), "amount": null});
        let paid = Event::payment("succeeded", "t");
        project
            .apply([
                state(10, -5),
                paid.clone(),
                paid.with(for_seats),
                Event::refund("succeeded", "t").with(refund),
                state(2, -10),
            ])
            .await;
        assert_eq!(project.team_account().await["tier"], tier, "{refunded}");
    }
}
