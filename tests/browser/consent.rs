//! Nothing is charged or ended but what the user was shown, also on a page that has gone stale.

use serde_json::json;

use crate::{
    elements::open_app,
    support::{service::send, until},
    visit::Visit,
};

async fn subscribed(product: &str, pay: &str) -> Visit {
    let visit = Visit::start(&[], json!([])).await;
    open_app(&visit, json!({})).await;
    visit.leave_and_submit(&format!("#offer-{product}"), pay).await;
    // Without the reads that follow a checkout.
    open_app(&visit, json!({})).await;
    visit
}

async fn simulate(visit: &Visit, action: &str) {
    let user = send(visit.dev.get("/demo/session")).await.ok()["user"]["id"].take();
    send(visit.dev.post(&format!("/demo/simulator/{action}")).json(&json!({"user_id": user}))).await.ok();
}

#[tokio::test]
async fn keeping_a_plan_that_has_gone_charges_nothing() {
    let visit = subscribed("pdt_team", "Pay $58.80").await;
    visit.click("#offer-pdt_pro").await;
    visit.click("#confirm").await;
    simulate(&visit, "renew").await;
    visit.find("[id^=keep-]").await.click().await.unwrap();
    until("it says why", async || visit.texts("#alert").await.concat().contains("changed after this page was loaded"))
        .await;
    assert_eq!((visit.text("#tier").await, visit.texts("tbody tr").await.len()), ("Pro".into(), 2));
}

#[tokio::test]
async fn a_charge_that_has_risen_is_asked_again() {
    let visit = subscribed("pdt_pro", "Pay $22.80").await;
    // The first quote is lower than the one at the time of the answer.
    let lower_once = "const { preview } = billing;
        billing.preview = async (wish) => ({ ...(await (billing.preview = preview)(wish)), amount: 100 })";
    visit.run(lower_once).await;
    visit.click("#offer-pdt_team").await;
    for (price, tier) in [("$1.00", "Pro"), ("$36.00", "Team")] {
        assert!(visit.text("#question").await.contains(price));
        visit.click("#confirm").await;
        assert_eq!(visit.text("#tier").await, tier);
    }
}

#[tokio::test]
async fn a_cancel_is_worded_by_the_latest_state_and_a_double_tap_does_not_confirm_it() {
    let visit = subscribed("pdt_pro", "Pay $22.80").await;
    simulate(&visit, "fail").await;
    let tap_as_it_opens = "const dialog = all('dialog')[1];
        all('[id^=end-]')[0].click();
        return new Promise((opened) => new MutationObserver(opened).observe(dialog, { attributes: true }))
            .then(() => (all('#confirm')[0].click(), dialog.open))";
    assert_eq!(visit.run(tap_as_it_opens).await, true);
    assert!(visit.text("#question").await.starts_with("Your subscription ends now"));
}

#[tokio::test]
async fn the_page_says_which_subscription_bills_and_when_it_is_needless() {
    let visit = subscribed("pdt_pro", "Pay $22.80").await;
    visit.click("[id^=end-]").await;
    visit.click("#confirm").await;
    assert_eq!(visit.text("#offer-pdt_team").await, "Resume Pro first");
    visit.click("#offer-pdt_team").await;
    visit.leave_and_submit("#offer-pdt_lifetime", "Pay $358.80").await;
    assert!(visit.text(".subscription .notice").await.contains("you still pay"));

    visit.sql("update subscriptions set quantity = 5, recurring_pre_tax_amount = 9500").await;
    visit.run("return billing.reload()").await;
    assert_eq!([visit.text(".subscription b").await, visit.text(".cost").await], ["5 × Pro", "$95 / month"]);
}

#[tokio::test]
async fn a_subscription_that_is_needless_cannot_be_resumed() {
    let visit = subscribed("pdt_pro", "Pay $22.80").await;
    visit.click("[id^=end-]").await;
    visit.click("#confirm").await;
    visit.leave_and_submit("#offer-pdt_lifetime", "Pay $358.80").await;
    assert_eq!(visit.texts("[id^=end-]").await, [""; 0]);
}

#[tokio::test]
async fn a_purchase_that_ends_the_subscription_says_so_first() {
    let visit = subscribed("pdt_pro", "Pay $22.80").await;
    visit
        .sql("update billing_settings set lifetime_ends_subscription = true; update subscriptions set on_demand = true")
        .await;
    visit.run("return billing.reload()").await;
    assert_eq!(visit.text(".outlook").await, "You are charged for what you use.");
    visit.click("#offer-pdt_lifetime").await;
    assert!(visit.text("#question").await.contains("We cancel it for you"));
}
