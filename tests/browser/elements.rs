//! Both elements on an app's own page, with `/client.js` from another origin.

use fantoccini::{
    actions::{InputSource, KeyAction, KeyActions},
    key::Key,
};
use poem::{endpoint::make_sync, web::Html};
use serde_json::{Value, json};

use crate::{
    support::{
        self,
        service::{Ran, dev_settings, send},
        until,
    },
    visit::Visit,
};

/// Opens the page as the demo user. Its `signIn` takes a session or null.
pub async fn open_app(visit: &Visit, options: Value) {
    let (url, session) = (&visit.dev.url, send(visit.dev.get("/demo/session")).await.ok());
    let page = format!(
        r#"<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>An app</title>
        <style>
          /* As in a new Next.js app, which goes dark without a color-scheme. */
          body {{ margin: 16px; background: #fff; color: #171717; font-family: system-ui, sans-serif }}
          @media (prefers-color-scheme: dark) {{ body {{ background: #0a0a0a; color: #ededed }} }}
          h1, h2 {{ text-align: center }} billing-account {{ margin-top: 2em }}
        </style>
        <main><h1>Pricing</h1><billing-plans sign-in-url="/login"></billing-plans><billing-account></billing-account></main>
        <script type="module">
          import {{ createBilling }} from "{url}/client.js";
          let session = {session}, listener;
          window.signIn = (next) => listener("SIGNED_IN", (session = next));
          window.signInOnTheServer = (next) => ((session = next), history.pushState(null, "", "/home"));
          const auth = {{ getSession: async () => ({{ data: {{ session }} }}), onAuthStateChange: (given) => (listener = given) }};
          window.billing = createBilling("{url}", {{ auth }}, {options});
          window.heard = [];
          billing.onCheckout(({{ detail }}) => heard.push(`store ${{detail.status}}`));
          document.addEventListener("billing-checkout", ({{ detail }}) => heard.push(`page ${{detail.status}} ${{detail.product_ids}}`));
        </script>"#
    );
    visit.open(&support::serve(make_sync(move |_| Html(page.clone()))).await).await;
}

#[tokio::test]
async fn yen_dinars_and_markup_show_rightly_on_a_phone_in_light_and_dark() {
    let products = json!([
        {"product_id": "pdt_pro", "name": "<b>Pro</b>", "price": 1200, "currency": "JPY", "interval": "month", "trial_period_days": 7},
        {"product_id": "pdt_yearly", "name": "Pro by the year", "price": 12_000, "currency": "JPY", "interval": "year"},
        {"product_id": "pdt_team", "name": "W".repeat(60), "price": 12_345, "currency": "KWD", "interval": "month", "interval_count": 3},
        {"product_id": "pdt_lifetime", "price": 150_000_000, "currency": "IDR"},
    ]);
    let visit = Visit::start(&[], products).await;
    Ran::of(&["send", "payment.succeeded", "--one-time", "--product", "pdt_credits"], &dev_settings(visit.dir.path()))
        .await
        .ok();
    visit
        .sql(
            r#"insert into plans values ('pdt_yearly', 'pro'); update tiers set title = '<b>Pro</b>' where name = 'pro';
            update tiers set features = '{"<b>": "</b>"}' where name = 'hobby';
            update payments set card_network = '<b>VISA</b>', invoice_url = 'javascript:alert(1)'"#,
        )
        .await;
    until("it has the new price", async || send(visit.dev.get("/plans")).await.ok().to_string().contains("12000"))
        .await;
    visit.resize(390).await;
    open_app(&visit, json!({})).await;

    let prices = async || visit.texts(".price").await.join("|").replace('\u{a0}', " ");
    assert_eq!(prices().await, "¥0|¥1,200 / month|KWD 12.345 / seat / 3 months");
    assert_eq!(visit.text(".extra b").await.replace('\u{a0}', " "), "or IDR 1,500,000 once");
    assert_eq!(
        [&visit.texts(".grid .card :is(h2, h3)").await[1], &visit.texts("li").await[1]],
        ["<b>Pro</b>", "</b> <b>"]
    );
    assert_eq!((visit.text("td:nth-child(2)").await, visit.texts("td a").await.len()), ("<b>VISA</b> 4242".into(), 0));
    visit.click("#year").await;
    assert_eq!(prices().await, "¥0|¥1,000 / month|KWD 12.345 / seat / 3 months");
    assert_eq!(visit.text(".terms").await, "¥12,000 billed yearly · Save 17%");

    visit.leave_and_submit("#offer-pdt_yearly", "Pay 14400 JPY").await;
    visit
        .sql("update payments set card_last_four = null, payment_method = 'wallet', payment_method_type = 'google_pay'")
        .await;
    visit.run("dispatchEvent(new Event('focus'))").await;
    until("it has read again", async || visit.text("td:nth-child(2)").await == "Google Pay").await;
    assert_eq!([visit.text("td:nth-child(4)").await, visit.text("[aria-pressed=true]").await], ["¥14,400", "Yearly"]);
    visit.click("td button").await;

    visit.resize(390).await;
    for scheme in ["dark", "light"] {
        visit.prefer(scheme).await;
        assert_eq!(visit.run("return getComputedStyle(all('.card')[0]).colorScheme").await, scheme);
        visit.inspect(&format!("phone-{scheme}")).await;
    }
    visit.run("document.body.style.setProperty('--billing-background', 'rgb(1, 2, 3)')").await;
    assert_eq!(visit.run("return getComputedStyle(all('.card')[0]).backgroundColor").await, "rgb(1, 2, 3)");
}

#[tokio::test]
async fn the_keyboard_changes_a_plan_and_keeps_its_place() {
    let visit = Visit::start(&[], json!([])).await;
    open_app(&visit, json!({})).await;
    visit.leave_and_submit("#offer-pdt_pro", "Pay $22.80").await;
    let press = async |key: Key| {
        let value = char::from(key);
        let keys = KeyActions::new("keys".into()).then(KeyAction::Down { value }).then(KeyAction::Up { value });
        visit.browser.perform_actions(keys).await.unwrap();
        visit.settle().await;
        visit.run("return document.activeElement.shadowRoot?.activeElement.id").await
    };
    for id in ["free", "offer-pdt_pro", "offer-pdt_lifetime", "offer-pdt_team"] {
        assert_eq!(press(Key::Tab).await, id);
    }
    for key in [Key::Escape, Key::Enter] {
        assert_eq!([press(Key::Enter).await, press(key).await], ["dismiss", "offer-pdt_team"]);
    }
    assert_eq!(visit.text("#tier").await, "Pro");

    press(Key::Space).await;
    visit.sql("select billing_credit(supabase_user_id, 'generations', 5, 'drawn anew') from users").await;
    visit.run("return billing.reload()").await;
    visit.run("all('#confirm')[0].focus()").await;
    assert_eq!(press(Key::Enter).await, "offer-pdt_team");
    assert_eq!([visit.text("#tier").await, visit.text("#offer-pdt_team").await], ["Team", "Your plan"]);
}

#[tokio::test]
async fn its_words_are_replaced_and_a_sign_out_leaves_nothing_of_the_user() {
    let visit = Visit::start(&[], json!([])).await;
    let words = json!({"action.upgrade": "Wechseln", "tier.pro": "Profi", "feature.projects": "{value} Projekte"});
    open_app(&visit, json!({"locale": "de", "words": words})).await;
    visit.leave_and_submit("#offer-pdt_pro", "Pay $22.80").await;
    let shown =
        [visit.text("#offer-pdt_team").await, visit.text("#tier").await, visit.text(".current li:last-child").await];
    assert_eq!(shown, ["Wechseln", "Profi", "50 Projekte"]);
    assert_eq!(visit.text(".current .price").await, "19\u{a0}$ / Monat");

    visit.click("#offer-pdt_team").await;
    visit.run("signIn(null)").await;
    visit.settle().await;
    assert_eq!(visit.texts("dialog[open], #tier, td, .current").await.len(), 0);
    assert_eq!(visit.text("a#offer-pdt_pro[href='/login']").await, "Sign in to buy");

    let another = send(visit.dev.get("/demo/session?user=another")).await.ok();
    visit.run(&format!("signInOnTheServer({another})")).await;
    until("the change of route shows the new user", async || visit.text("#tier").await == "Hobby").await;
}

#[tokio::test]
async fn an_outage_keeps_the_page_and_says_so() {
    let visit = Visit::start(&[], json!([])).await;
    open_app(&visit, json!({})).await;
    visit.sql("create table kept as table billing_settings; delete from billing_settings").await;
    visit.run("return billing.reload()").await;
    assert_eq!(visit.text("#tier").await, "Hobby");
    assert!(visit.text("[role=status]").await.starts_with("These details may be out of date."));

    open_app(&visit, json!({})).await;
    assert!(visit.texts("[role=status]").await.iter().all(|said| said.starts_with("Billing could not be loaded.")));
    assert_eq!(visit.texts("#tier, .current").await.len(), 0);
    visit.sql("insert into billing_settings table kept").await;
    until("it recovers by itself", async || visit.text("#tier").await == "Hobby").await;
}
