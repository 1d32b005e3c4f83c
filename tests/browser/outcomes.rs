//! What a buyer is told on the way to checkout and back.

use serde_json::json;

use crate::{
    elements::open_app,
    support::{service::send, until},
    visit::Visit,
};

async fn told(visit: &Visit, words: &str) {
    until(words, async || visit.texts("#news").await.concat().starts_with(words)).await;
}

#[tokio::test]
async fn each_outcome_is_said_and_fired_once() {
    let visit = Visit::start(&[], json!([])).await;
    open_app(&visit, json!({})).await;
    visit.leave_and_submit("#offer-pdt_pro", "Decline the card").await;
    told(&visit, "Your payment was declined").await;
    visit.leave_and_submit("#offer-pdt_pro", "Pay $22.80").await;
    told(&visit, "Thank you! You now have Pro.").await;
    visit.run("return billing.reload()").await;
    assert_eq!(visit.run("return heard.sort()").await, json!(["page succeeded pdt_pro", "store succeeded"]));
    visit.browser.refresh().await.unwrap();
    told(&visit, "Thank you!").await;
    assert_eq!(visit.run("return heard").await, json!([]));
}

#[tokio::test]
async fn it_goes_by_the_service_and_follows_a_payment_that_is_processing() {
    let visit = Visit::start(&[], json!([])).await;
    open_app(&visit, json!({})).await;
    let forged = format!("{}?payment_id=pay_slow&status=succeeded", visit.browser.current_url().await.unwrap());
    visit.open(&forged).await;
    assert_eq!(visit.run("return [heard, all('#news')[0].textContent]").await, json!([[], ""]));

    let user = send(visit.dev.get("/demo/session")).await.ok()["user"]["id"].take();
    let payment = format!(
        r#"insert into payments (payment_id, customer_id, user_id, status, created_at, product_cart)
        values ('pay_slow', 'cus_1', '{}', 'processing', now(), '[{{"product_id": "pdt_credits"}}]')"#,
        user.as_str().unwrap()
    );
    visit.sql(&payment).await;
    told(&visit, "Your payment is processing").await;
    visit.sql("update payments set status = 'succeeded'").await;
    told(&visit, "Thank you! Your credits").await;
    assert_eq!(
        visit.run("return heard.filter((it) => it.startsWith('store'))").await,
        json!(["store processing", "store succeeded"])
    );
}

#[tokio::test]
async fn a_refresh_that_fails_is_tried_again() {
    let visit = Visit::start(&[], json!([])).await;
    open_app(&visit, json!({})).await;
    visit.settle().await;
    let fail_twice = "const real = fetch; window.refreshes = 0;
        window.fetch = (url, init) => (url.endsWith('/refresh') && ++refreshes < 3 ? Promise.reject('offline') : real(url, init));
        sessionStorage.setItem('dodo-supabase.away', '/me/checkout');
        dispatchEvent(new PageTransitionEvent('pageshow', { persisted: true }))";
    visit.run(fail_twice).await;
    until("it has worked", async || visit.run("return refreshes").await == 3).await;
    assert_eq!(visit.run("return billing.reload().then(() => refreshes)").await, 3);
}

#[tokio::test]
async fn the_plan_chosen_before_signing_in_is_one_click_away() {
    let visit = crate::pricing::with_yearly_plans().await;
    open_app(&visit, json!({})).await;
    visit.run("signIn(null)").await;
    visit.click("#year").await;
    // The app's /login is this same page, signed in.
    visit.click("#offer-pdt_team_yearly").await;
    until("it is offered", async || visit.text("#choice span").await == "You chose Team (yearly), at $490 / year.")
        .await;
    assert!(visit.texts("td").await.is_empty());
    visit.inspect("choice").await;
    visit.leave_and_submit("#continue", "Pay $588.00").await;
    assert_eq!([visit.text("#tier").await, visit.text("#choice").await], ["Team", ""]);
}

#[tokio::test]
async fn a_user_with_no_address_is_asked_for_one() {
    let visit = Visit::start(&[], json!([])).await;
    open_app(&visit, json!({})).await;
    visit.run(&format!("signIn({})", visit.session_by_phone())).await;
    until("it needs one", async || {
        visit.run("return billing.getSnapshot().offers?.items[0].needs_email").await == true
    })
    .await;
    visit.click("#offer-pdt_pro").await;
    visit.find("#email").await.send_keys("phone@example.com").await.unwrap();
    visit.leave_and_submit("#confirm", "Pay $22.80").await;
    visit.sql("select 1 / count(*) from customers where email = 'phone@example.com'").await;
}
