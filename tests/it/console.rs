//! Who gets into the console, and what its pages show.

use crate::{
    linking::id,
    prelude::*,
    support::{
        console::Console,
        database::scratch,
        service::{Service, dev_settings, saved_by_dev},
        tokens::SECRET_KEY,
    },
};

const PAGES: [&str; 6] = ["/", "/users", "/users/a", "/attention", "/link", "/move"];

pub fn assert_has(html: &str, phrases: &[&str]) {
    for phrase in phrases {
        assert!(html.contains(phrase), "{phrase} is not in {}", html.split("<main>").last().unwrap());
    }
}

#[tokio::test]
async fn only_the_link_gets_in_and_only_its_own_pages_post() {
    let project = Project::with(&[("DODO_PAYMENTS_ENVIRONMENT", "test_mode".into())]).await;
    let console = project.console().await;
    let status = async |request: reqwest::RequestBuilder| request.send().await.unwrap().status();
    for path in PAGES.into_iter().chain(["/?token=guess", "/nowhere"]) {
        assert_eq!(status(console.http.get(format!("{}{path}", console.url))).await, 401);
        assert_eq!(status(console.request(path).header("host", "evil.example")).await, 403);
    }
    for (name, value) in [("origin", "http://127.0.0.1:1"), ("origin", "null"), ("sec-fetch-site", "same-site")] {
        assert_eq!(status(console.form("/users/a/grant", "tier=pro").header(name, value)).await, 403);
    }
    assert_eq!(project.db.count("manual_grants").await, 0);
    for path in PAGES {
        let reply = console.request(path).send().await.unwrap();
        assert!(reply.headers()["content-security-policy"].to_str().unwrap().starts_with("default-src 'none'"));
        let html = reply.text().await.unwrap();
        assert_has(&html, &["test mode", project.gateway.url.trim_start_matches("http://")]);
        assert!(!html.contains(SECRET_KEY));
    }
    assert_eq!(project.get("/attention", "a").await.status, 404);
}

#[tokio::test]
async fn what_buyers_type_stays_text() {
    let (project, typed) = (Project::start().await, "\"><script>/?#");
    let customer = json!({"customer": {"customer_id": typed, "email": format!("{typed}@example.com"), "name": typed}});
    project
        .apply([
            Event::subscription("on_hold", "a").by(typed).with(customer.clone()),
            Event::purchase(typed, "b").with(customer),
        ])
        .await;
    let (console, encoded) = (project.console().await, "%22%3E%3Cscript%3E%2F%3F%23");
    for path in ["/", "/users", "/attention", "/users/{}", "/users?q={}", "/link?user={}&customer_id={}"] {
        let html = console.page(&path.replace("{}", encoded)).await;
        assert!(html.contains("&lt;script&gt;") && !html.contains("<script"), "{path}: {html}");
        assert_has(&html, &[&format!("/users/{encoded}")]);
    }
    assert_eq!(console.request("/users?q=%00").send().await.unwrap().status(), 422);
}

#[tokio::test]
async fn the_overview_sums_past_the_row_cap_and_never_shows_an_outage_as_zero() {
    let project = Project::start().await;
    project.db.cap_rows(2).await;
    let sales = "insert into payments (payment_id, customer_id, status, total_amount, tax, currency, created_at)
        select n, 'cus', 'succeeded', 2337, 437, 'USD', now() - n % 20 * interval '1 day' from generate_series(1, 1099) n;
        insert into payments (payment_id, customer_id, status, total_amount, currency, created_at) values ('old', 'cus', 'succeeded', 5000, 'EUR', now() - interval '40 days')";
    project.db.run(sales).await;
    let trial = json!({"trial_period_days": 14, "created_at": at(-10 * DAY), "next_billing_date": at(4 * DAY)});
    project.apply(["a", "b"].map(|user| Event::subscription("active", user).by(user))).await;
    project
        .apply([Event::subscription("active", "c").by("c").with(trial), Event::subscription("past_due", "d").by("d")])
        .await;
    let console = project.console().await;
    assert_has(
        &console.page("/").await,
        &[
            "$20,881",
            "$1,026",
            "€50 in the 30 days before",
            ">€30<",
            "1 more on trial",
            "1 payment lacks its tax",
            "Subscribed to Pro",
        ],
    );
    assert_eq!(console.page("/?days=90").await.matches("<tr><td>2").count(), 90);
    assert_has(
        &console.page("/attention").await,
        &["€15</b> at risk", "d@example.com", "Trials that end this week", "c@example.com"],
    );

    project.gateway.fail(|_| Some(Fault::Answer(503, "")));
    for path in &PAGES[..4] {
        let reply = console.request(path).send().await.unwrap();
        assert_eq!(reply.status(), 503, "{path}");
        let html = reply.text().await.unwrap();
        assert!(html.contains("The database is down") && !html.contains("$"), "{html}");
    }
}

#[tokio::test]
async fn a_part_that_hangs_holds_up_no_other() {
    let project = Project::start().await;
    project.apply([Event::subscription("active", "a").by("a")]).await;
    let console = project.console().await;
    let holder = project.db.connect("postgres").await;
    holder.batch_execute("begin; lock table dodo_internal.subscription_states").await.unwrap();
    let doctor = project.gateway.hold(Fault::HeldBefore, |call| call.route.ends_with("billing_checkup"));
    for (path, quick_part) in [("/", "€15"), ("/attention", "No payment is failing")] {
        until(path, async || {
            let reply = console.request(path).send().await.unwrap();
            assert_eq!(reply.headers()["refresh"], "1");
            let html = reply.text().await.unwrap();
            html.contains(quick_part) && html.contains("Still working")
        })
        .await;
    }
    doctor.open();
    holder.batch_execute("rollback").await.unwrap();
    assert_has(&console.page("/").await, &["Subscribed to Pro"]);
    assert_has(&console.page("/attention").await, &["the endpoint are in order"]);
}

#[tokio::test]
async fn a_part_that_fails_slowly_says_so_and_the_page_stops_reloading() {
    let project = Project::start().await;
    project.db.run("alter function billing_console_news rename to real_news").await;
    let slow = "create function billing_console_news() returns json language plpgsql as
        $$ begin perform pg_sleep(1); raise 'no news today'; end $$;
        grant execute on function billing_console_news to service_role; notify pgrst, 'reload schema'";
    project.db.run(slow).await;
    let console = project.console().await;
    assert_has(&console.page("/").await, &["no news today", "Payers"]);
    project
        .db
        .run("create or replace function billing_console_news() returns json security definer return real_news()")
        .await;
    until("the failure is forgotten", async || console.page("/").await.contains("will show up here")).await;

    project.gateway.fail(|call| call.route.ends_with("billing_checkup").then_some(Fault::LostBefore));
    assert_has(&console.page("/attention").await, &["The database is down", "No payment is failing"]);
}

#[tokio::test]
async fn users_are_found_by_any_address_or_id_filtered_and_paged() {
    let project = Project::start().await;
    project.db.add_auth_users().await;
    project
        .db
        .run(&format!(
            "insert into auth.users (id, email) values ('{}', 'login@example.com'), ('{}', 'free@example.com')",
            id(1),
            id(2)
        ))
        .await;
    project
        .apply([
            Event::subscription("on_hold", "payer").by(&id(1)).on("team"),
            Event::payment("failed", "payer"),
            Event::purchase("pdt_pro", "lost"),
        ])
        .await;
    project
        .db
        .run("insert into manual_grants (user_id, tier) select 'gifted' || n, 'pro' from generate_series(1, 30) n")
        .await;
    let console = project.console().await;
    let found = async |query: &str| {
        let html = console.page(&format!("/users?{query}")).await;
        Vec::from_iter(
            html.split("class=\"person\"").skip(1).map(|rest| rest.split(['>', '<']).nth(1).unwrap().to_owned()),
        )
    };
    for query in [
        "q=LOGIN@",
        "q=+PaYer@ex",
        "q=sub_payer",
        "q=pay_payer",
        "q=cus_payer",
        &format!("q={}", id(1)),
        "tier=team",
        "status=on_hold",
    ] {
        assert_eq!(found(query).await, ["login@example.com"], "{query}");
    }
    assert_eq!([found("q=free").await, found("tier=hobby").await], [["free@example.com"]; 2]);
    assert_eq!(
        [
            found("q=%25").await.len(),
            found("").await.len(),
            found("page=2").await.len(),
            found("tier=pro&page=2").await.len()
        ],
        [0, 25, 7, 5]
    );
    assert_has(&console.page("/users?q=lost").await, &["has paid, but no user owns", "/link?customer_id=cus_lost"]);
}

#[tokio::test]
async fn a_users_page_tells_their_story_in_order() {
    let project = Project::start().await;
    let state = |name, days: i64| Event::subscription(name, "a").by("a").at(days * DAY);
    let upgraded = |name, days| state(name, days).on("team").billed(-20 * DAY, -5 * DAY);
    let refund = Event::refund("succeeded", "a").with(json!({"amount": 1900, "currency": "USD"}));
    project
        .apply([
            refund,
            upgraded("on_hold", -2),
            Event::payment("succeeded", "a"),
            upgraded("plan_changed", -20),
            state("active", -40).billed(-40 * DAY, -10 * DAY),
        ])
        .await;
    let html = project.console().await.page("/users/a").await;
    let places = ["Refunded $19", "Renewal failed", "Paid €18", "Upgraded to Team", "Subscribed to Pro"]
        .map(|words| html.find(words).expect(words));
    assert!(places.is_sorted(), "{places:?}");
    assert_has(
        &html,
        &["Its grace period runs on", "its metadata names them", "app.dodopayments.com/sales/subscriptions/sub_a"],
    );
}

#[tokio::test]
async fn the_timeline_tells_of_no_upgrade_that_failed_and_no_end_that_is_to_come() {
    let project = Project::start().await;
    let state = |name, hours: i64| Event::subscription(name, "a").by("a").at(hours * HOUR);
    let cancelled = state("cancelled", -1).on("team").with(json!({"cancel_at_next_billing_date": true}));
    project
        .apply([
            state("active", -200),
            state("plan_changed", -3).on("team"),
            state("on_hold", -2).on("team"),
            cancelled,
        ])
        .await;
    let html = project.console().await.page("/users/a").await;
    assert_has(&html, &["an upgrade to Team failed", "at the end of the period"]);
    assert!(["Upgraded", "Renewal failed", "Team ended"].iter().all(|words| !html.contains(words)), "{html}");
}

#[tokio::test]
async fn dev_makes_up_a_year_once_and_only_on_its_own_database() {
    let dir = scratch();
    Ran::of(&["dev", "--sample", "--attach"], &dev_settings(dir.path())).await.failed_with("--attach");
    let mut figures = Vec::new();
    for _ in 0..2 {
        let dev = Service::start(&["dev", "--sample"], &dev_settings(dir.path())).await;
        for _ in 0..3000 {
            if !dev.output().contains("Console") {
                tokio::time::sleep(std::time::Duration::from_millis(100)).await;
            }
        }
        let console = Console::at(&saved_by_dev(dir.path(), "DEV_CONSOLE_URL")).await;
        assert_has(
            &console.page("/attention").await,
            &["Failing payments", "Open disputes", "Purchases with no owner", "@example.com"],
        );
        assert_eq!(console.page("/users?page=8").await.matches("@example.com").count(), 23);
        figures.push(console.page("/?days=365").await.matches("<rect").count());
        dev.signal(nix::sys::signal::Signal::SIGTERM);
        let mut dev = dev;
        until("it has stopped", async || dev.process.has_exited()).await;
    }
    assert!(figures[0] > 200 && figures[0] == figures[1], "{figures:?}");
}
