//! The elements for a team.

use serde_json::json;

use crate::{elements::open_app, pricing::until_priced, support::until, visit::Visit};

async fn type_in(visit: &Visit, id: &str, text: &str) {
    let field = visit.find(id).await;
    field.clear().await.unwrap();
    field.send_keys(text).await.unwrap();
}

#[tokio::test]
async fn a_manager_chooses_the_seats_and_a_member_only_looks() {
    let visit = Visit::start(&[], json!([])).await;
    visit.open(&format!("{}/demo?team=acme", visit.dev.url)).await;
    visit.click("#offer-pdt_team").await;
    assert_eq!(
        visit.text("#question").await,
        "Each seat costs $49 / month. Your team has 2 members, and needs a seat for each."
    );
    type_in(&visit, "#seats", "3").await;
    visit.leave_and_submit("#confirm", "Pay $176.40").await;
    assert_eq!(
        [visit.text("#news").await, visit.text("#taken").await],
        ["Thank you! You now have Team.", "2 of 3 seats taken"]
    );

    visit.click("[id^=seats-]").await;
    type_in(&visit, "#seats", "4").await;
    visit.click("#confirm").await;
    until("it shows the charge", async || visit.text("#question").await.contains("$58.80 is charged")).await;
    visit.settle().await;
    visit.click("#confirm").await;
    assert_eq!(visit.text("#taken").await, "2 of 4 seats taken");
    visit.resize(1200).await;
    visit.inspect("team-manager").await;

    visit.sql(r#"update subscriptions set owed_change = '{"product_id": "pdt_pro", "quantity": 1, "seats": 4, "is_per_seat": false, "from_product_id": "pdt_team"}';
        delete from dodo_internal.errands"#).await;
    visit.open(&format!("{}/demo?team=acme", visit.dev.url)).await;
    assert!(visit.text(".subscription .notice").await.starts_with("Your change to Pro is on hold."));

    visit.open(&format!("{}/demo?team=acme&user=00000000-0000-4000-8000-000000000002", visit.dev.url)).await;
    assert_eq!([visit.text("#tier").await, visit.text("#offer-pdt_pro").await], ["Team", "Ask a manager"]);
    assert!(visit.texts("td, .subscription button, [role=status]").await.is_empty());
    visit.inspect("team-member").await;

    visit.sql("create or replace view billing_team_members as select 'acme' as team_id, '00000000-0000-4000-8000-00000000000' || n as user_id,
        n = 1 as can_manage, 'Acme' as team_name from generate_series(1, 5) n").await;
    visit.open(&format!("{}/demo?team=acme", visit.dev.url)).await;
    assert_eq!(
        visit.text("#taken").await,
        "Your team has more members (5) than seats (4). Please add seats or remove members."
    );
}

#[tokio::test]
async fn a_switch_of_team_drops_an_open_question_and_a_checkout_remembers_its_team() {
    let visit = Visit::start(&[], json!([])).await;
    open_app(&visit, json!({})).await;
    visit.run("billing.setTeam('acme')").await;
    visit.settle().await;
    visit.click("#offer-pdt_team").await;
    visit.run("billing.setTeam(null)").await;
    visit.settle().await;
    assert!(visit.texts("dialog[open]").await.is_empty());

    // The page comes back without a team.
    visit.run("billing.setTeam('acme')").await;
    visit.settle().await;
    visit.leave_and_submit("#offer-pdt_pro", "Pay $22.80").await;
    assert_eq!([visit.text("#tier").await, visit.text("#news").await], ["Hobby", ""]);
    let asked = "return performance.getEntriesByType('resource').filter((it) => it.name.endsWith('/refresh?team=acme')).length > 0";
    assert_eq!(visit.run(asked).await, true);
    visit.run("billing.setTeam('acme')").await;
    until("it thanks the team", async || visit.text("#news").await.starts_with("Thank you")).await;
}

#[tokio::test]
async fn every_price_of_a_seat_says_so() {
    let products = json!([
        {"product_id": "pdt_team_yearly", "name": "Team", "price": 48_000, "interval": "year"},
        {"product_id": "pdt_team_weekly", "name": "Team", "price": 1500, "interval": "week"},
    ]);
    let visit = Visit::start(&[], products).await;
    visit.sql("insert into plans (product_id, tier, is_per_seat) values ('pdt_team_yearly', 'team', true), ('pdt_team_weekly', 'team', true)").await;
    until_priced(&visit).await;
    visit.open(&format!("{}/demo?team=acme", visit.dev.url)).await;
    visit.click("#year").await;
    let cards = visit.texts(".grid .card").await.concat();
    assert!(cards.contains("$15 / seat / week") && cards.contains("$480 a seat, billed yearly"), "{cards}");
}
