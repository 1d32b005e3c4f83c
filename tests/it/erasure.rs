//! Erasing a user.

use crate::prelude::*;

/// The card's digits are in quotes, since a random id or a time may have them too.
const DETAILS: [&str; 9] =
    ["a@example.com", "Buyer a", "Lyon", "\"1881\"", "VISA", "+33123", "FR12345", "not recognised", "private"];

/// An erased customer's address is a digest, which may end in `a`. That is not the user's address.
fn detail_in(text: &str) -> Option<&'static str> {
    let starts_a_word = |(place, _): (usize, &str)| !text[..place].ends_with(|c: char| c.is_ascii_hexdigit());
    DETAILS.into_iter().find(|detail| text.match_indices(detail).any(starts_a_word))
}

/// All kinds of event about the user `a`, with details in every place that has some.
pub fn story() -> Vec<Event> {
    let mut customer = crate::support::events::customer("a");
    customer["phone_number"] = "+33123".into();
    let details = json!({
        "customer": customer, "tax_id": "FR12345", "card_holder_name": "Buyer a", "a_new_field": ["private"],
        "metadata": {"supabase_user_id": "a", "note": "private"}, "invoice_url": "https://example.com/private",
    });
    vec![
        Event::subscription("active", "a").with(details.clone()),
        Event::payment("succeeded", "a").with(details.clone()),
        Event::purchase("pdt_team", "a").with(details).with(json!({"payment_id": "pay_life"})),
        Event::refund("succeeded", "a").with(json!({"reason": "private"})),
        Event::dispute("won", "a"),
        Event::new("dunning.started", json!({"customer_id": "cus_a", "email": "a@example.com"})),
    ]
}

pub async fn assert_forgotten(project: &Project) {
    let tables =
        "select format('%I.%I', schemaname, tablename) from pg_tables where schemaname in ('public', 'dodo_internal')";
    for table in project.db.column(tables).await.as_array().unwrap() {
        let rows = project.db.rows(&format!("table {}", table.as_str().unwrap())).await;
        let text = rows.to_string();
        assert_eq!(detail_in(&text), None, "in {table}: {text}");
    }
    let account = project.account("a").await;
    assert_eq!(json!([account["tier"], account["subscription"]]), json!(["hobby", null]));
}

async fn wait_until_done(project: &Project) {
    until("it is done", async || project.db.count("erasures where completed_at is null").await == 0).await;
}

#[tokio::test]
async fn it_cancels_and_forgets_and_nothing_late_brings_the_user_back() {
    let (project, dodo) = Project::with_dodo().await;
    let only_at_dodo = Event::subscription("on_hold", "a").with(json!({"subscription_id": "sub_unheard_of"}));
    project.db.link("a", "cus_a").await;
    project.db.run("insert into manual_grants (user_id, tier, note) values ('a', 'pro', 'private')").await;
    project.apply(story()).await;
    dodo.knows(story().into_iter().chain([only_at_dodo]));
    project.command(&["erase", "a@example.com"]).await.failed_with("`show a@example.com` finds it");
    project.command(&["erase", "a"]).await.ok();

    assert!(dodo.all("subscriptions").iter().all(|it| it["status"] == "cancelled"));
    assert_eq!(detail_in(&dodo.get("customers", "cus_a").to_string()), None);
    assert_forgotten(&project).await;
    assert_eq!(project.db.value("select sum(total_amount) from payments where user_id = 'a'").await, 3600);
    assert_eq!(project.post("/me/checkout", "a", json!({"product_id": "pdt_pro"})).await.error(), (403, "user_erased"));

    project.apply(story().into_iter().map(|event| event.at(HOUR))).await;
    assert_forgotten(&project).await;
    project.replay_all().await;
    project.command(&["sync"]).await.ok();
    assert_forgotten(&project).await;
}

#[tokio::test]
async fn a_purchase_that_turns_up_afterwards_is_cancelled_and_forgotten_too() {
    let (project, dodo) = Project::with_dodo().await;
    project.command(&["erase", "a"]).await.ok();
    dodo.knows(story());
    project.apply(story().into_iter().rev()).await;
    assert_forgotten(&project).await;

    let _sweeping = project.instance(&[]).await;
    wait_until_done(&project).await;
    assert_eq!(dodo.get("subscriptions", "sub_a")["status"], "cancelled");
}

#[tokio::test]
async fn another_users_purchase_and_customer_are_untouched() {
    let (project, dodo) = Project::with_dodo().await;
    let on = |customer, id: &str, user| {
        Event::subscription("active", customer).by(user).with(json!({"subscription_id": id}))
    };
    let events = [on("a", "sub_a", "a"), on("a", "sub_friend", "friend"), on("giver", "sub_gift", "a")];
    join_all(["a", "giver"].map(async |user| project.db.link(user, &format!("cus_{user}")).await)).await;
    project.apply(events.clone()).await;
    dodo.knows(events.clone());
    project.command(&["erase", "a"]).await.ok();

    let statuses = ["sub_a", "sub_friend", "sub_gift"].map(|id| dodo.get("subscriptions", id)["status"].take());
    assert_eq!(
        (json!(statuses), project.tier("friend").await),
        (json!(["cancelled", "active", "cancelled"]), json!("pro"))
    );
    assert_eq!(
        project.db.column("select subscription_id from subscriptions where billing is not null").await,
        json!(["sub_friend"])
    );
    let logged = format!("select data from webhook_events where webhook_id = '{}'", events[1].id);
    assert_eq!(project.db.value(&logged).await, events[1].data());
    assert_eq!(
        project.db.column("select email from customers where email is not null").await,
        json!(["giver@example.com"])
    );
    assert_eq!(dodo.get("customers", "cus_giver")["email"], "giver@example.com");
}

#[tokio::test]
async fn serve_carries_out_a_request_through_an_outage_also_once_the_users_row_is_gone() {
    let (project, dodo) = Project::with_dodo().await;
    project.db.link("a", "cus_a").await;
    project.apply(story()).await;
    dodo.knows(story());
    dodo.fail(|call| call.route.starts_with("PATCH").then_some(403));
    assert_eq!(project.rpc("billing_erase", json!({"user_id": "a"})).await.0, 204);
    project.db.run("delete from users").await;

    let _sweeping = project.instance(&[]).await;
    until("it fails", async || project.db.count("erasures where error_message is not null").await == 1).await;
    let report = project.command(&["doctor"]).await.stdout;
    assert!(report.contains("Erasures that are stuck: 1 (a: Dodo answered 403"), "{report}");

    dodo.recover();
    wait_until_done(&project).await;
    assert_eq!(dodo.get("subscriptions", "sub_a")["status"], "cancelled");
    assert_forgotten(&project).await;
}

#[tokio::test]
async fn without_an_api_key_it_says_how_far_it_got() {
    let project = Project::start().await;
    project.command(&["erase", "never_paid"]).await.ok();
    project.apply(story()).await;
    project.command(&["erase", "a"]).await.failed_with("sub_a may still bill the user");
    project.apply([Event::subscription("cancelled", "a").at(-1)]).await;
    project.command(&["erase", "a"]).await.failed_with("the details are gone here");
    assert_forgotten(&project).await;
}

fn with_id(event: Event, id: &str) -> Event {
    event.with(json!({"subscription_id": id}))
}

#[tokio::test]
async fn metadata_on_a_strangers_customer_erases_that_one_purchase() {
    let (project, dodo) = Project::with_dodo().await;
    let theirs = Event::subscription("active", "g");
    let events = [theirs.clone(), Event::payment("failed", "g").by("a").with(json!({"subscription_id": null}))];
    project.apply(events.clone()).await;
    dodo.knows(events);
    let stored = "select to_jsonb(s) - '{event_at,event_tiebreak}'::text[] as s, c.email, e.data
        from subscriptions s, customers c, webhook_events e where event_type = 'subscription.active'";
    let before = project.db.row(stored).await;
    project.command(&["erase", "a"]).await.ok();
    assert_eq!(dodo.count(|call| !call.route.starts_with("GET")), 0);
    assert_eq!((project.db.row(stored).await, project.db.count("payments where is_erased").await), (before, 1));
}

#[tokio::test]
async fn a_user_whose_row_was_deleted_first_is_erased_all_the_same() {
    for is_linked in [true, false] {
        let (project, dodo) = Project::with_dodo().await;
        let events = Vec::from_iter(story().into_iter().map(|it| if is_linked { it.without("metadata") } else { it }));
        if is_linked {
            project.db.link("a", "cus_a").await;
        }
        project.apply(events.clone()).await;
        dodo.knows(events);
        project.db.run("delete from users").await;
        project.command(&["erase", "a"]).await.ok();
        assert_eq!(dodo.get("subscriptions", "sub_a")["status"], "cancelled");
        assert_forgotten(&project).await;
    }
}

#[tokio::test]
async fn deleting_a_row_gives_nothing_to_the_customers_user() {
    let (project, _dodo) = Project::with_dodo().await;
    project.db.link("giver", "cus_giver").await;
    project.apply([Event::purchase("pdt_team", "giver").by("a")]).await;
    project.command(&["erase", "a"]).await.ok();
    project.db.run("delete from users where supabase_user_id = 'a'").await;
    project.apply([Event::purchase("pdt_team", "giver").by("a").at(HOUR)]).await;
    let expected = json!({"user_id": null, "billing": null});
    assert_eq!(project.db.row("select user_id, billing from payments").await, expected);
    assert_eq!((project.tier("giver").await, project.db.count("users").await), (json!("hobby"), 1));
}

#[tokio::test]
async fn an_event_that_is_logged_beside_the_scrub_is_blank_whichever_commits_first() {
    for is_scrub_first in [true, false] {
        let project = Project::start().await;
        project.apply([Event::subscription("cancelled", "a").by("a")]).await;
        project.db.run("select billing_erase('a')").await;
        let data = Event::subscription("cancelled", "a").data();
        let log = format!("insert into webhook_events (webhook_id, data, processed) values ('late', '{data}', true)");
        let mut steps = ["select billing_scrub('a')", &log];
        if !is_scrub_first {
            steps.reverse();
        }
        let (first, second) = (project.db.connect("postgres").await, project.db.connect("postgres").await);
        first.batch_execute(&format!("begin; {}", steps[0])).await.unwrap();
        tokio::join!(async { second.batch_execute(steps[1]).await.unwrap() }, async {
            project.db.until_someone_waits().await;
            first.batch_execute("commit").await.unwrap();
        });
        assert_forgotten(&project).await;
    }
}

#[tokio::test]
async fn a_customer_that_is_linked_afterwards_is_erased_with_what_it_buys() {
    let (project, dodo) = Project::with_dodo().await;
    project.command(&["erase", "a"]).await.ok();
    project.db.link("a", "cus_a").await;
    let bought = Event::subscription("active", "a");
    dodo.knows([bought.clone()]);
    project.apply([bought]).await;
    let _sweeping = project.instance(&[]).await;
    wait_until_done(&project).await;
    assert_eq!(dodo.get("subscriptions", "sub_a")["status"], "cancelled");
    assert_forgotten(&project).await;
}

#[tokio::test]
async fn what_a_customer_buys_later_is_not_erased_by_metadata_on_another_purchase() {
    let (project, dodo) = Project::with_dodo().await;
    project.command(&["erase", "a"]).await.ok();
    let events = [Event::purchase("pdt_pro", "g").by("a"), Event::subscription("active", "g")];
    dodo.knows(events.clone());
    project.apply(events).await;
    let report = project.command(&["doctor"]).await.stdout;
    assert!(report.contains("Purchases with no owner: 1 (sub_g of cus_g)"), "{report}");
}

#[tokio::test]
async fn a_customer_that_a_failed_checkout_left_behind_is_erased_whenever_sync_finds_it() {
    for commands in [["sync", "erase a"], ["erase a", "sync"]] {
        let (project, dodo) = Project::with_dodo().await;
        dodo.state().lose_reply = Some("POST /customers");
        assert_eq!(project.post("/me/checkout", "a", json!({"product_id": "pdt_pro"})).await.status, 502);
        for command in commands {
            project.command(&Vec::from_iter(command.split(' '))).await.ok();
        }
        let _sweeping = project.instance(&[]).await;
        wait_until_done(&project).await;
        assert_eq!(dodo.all("customers")[0]["name"], "Erased");
        assert_forgotten(&project).await;
    }
}

#[tokio::test]
async fn a_customer_is_left_alone_at_dodo_while_another_app_bills_it() {
    let (project, dodo) = Project::with_dodo().await;
    project.db.run("update billing_settings set unmapped_tier = null").await;
    project.db.link("a", "cus_a").await;
    let theirs = |status| with_id(Event::subscription(status, "a").on("theirs").by("their user"), "sub_theirs");
    dodo.knows([Event::subscription("active", "a"), theirs("active")]);
    project.command(&["erase", "a"]).await.ok();
    let statuses = ["sub_a", "sub_theirs"].map(|id| dodo.get("subscriptions", id)["status"].take());
    assert_eq!(json!([statuses, dodo.get("customers", "cus_a")["name"]]), json!([["cancelled", "active"], "Buyer a"]));

    project.apply([theirs("expired").at(HOUR)]).await;
    let _sweeping = project.instance(&[]).await;
    wait_until_done(&project).await;
    assert_eq!(dodo.get("customers", "cus_a")["name"], "Erased");
}

#[tokio::test]
async fn only_these_columns_and_any_new_one_are_personal() {
    let project = Project::start().await;
    let personal = "select distinct attname::text collate \"C\" from pg_attribute
        where attrelid = any ('{customers, subscriptions, payments, refunds, disputes}'::regclass[])
          and attnum > 0 and not attnotnull and not dodo_internal.may_stay(attname) order by 1";
    let expected = "billing card_issuing_country card_last_four card_network card_type customer_email customer_name \
        delivery_id disputes email error_message invoice_url metadata name payment_link reason refunds remarks webhook_data";
    assert_eq!(project.db.column(personal).await, json!(Vec::from_iter(expected.split(' '))));

    project.db.run("alter table payments add note text default 'private', add seats integer not null default 3").await;
    project.apply(story()).await;
    project.db.run("select billing_erase('a'); select billing_scrub('a')").await;
    assert_forgotten(&project).await;
}

#[tokio::test]
async fn a_key_of_the_other_mode_is_stuck_until_the_operator_decides() {
    let (project, _dodo) = Project::with_dodo().await;
    project.apply(story()).await;
    project.command(&["erase", "a"]).await.failed_with("Dodo does not know sub_a");
    assert!(project.command(&["doctor"]).await.stdout.contains("--skip-unknown"));
    project.command(&["erase", "a", "--skip-unknown"]).await.ok();
    assert_forgotten(&project).await;
    project.command(&["erase", "a"]).await.ok();
}

#[tokio::test]
async fn at_dodo_cards_and_metadata_go_and_a_pending_subscription_stops_nothing() {
    let (project, dodo, id) = crate::cancelling::subscribed("pdt_pro").await;
    let mut customer = dodo.all("customers").remove(0);
    (customer["phone_number"], customer["metadata"]["note"]) = ("+33123".into(), "private".into());
    dodo.put("customers", customer.clone());
    dodo.knows([Event::subscription("pending", "a").with(json!({"customer": customer}))]);
    project.command(&["erase", "a"]).await.ok();
    let left = dodo.all("customers")[0].to_string();
    assert_eq!(detail_in(&left), None, "{left}");
    assert_eq!(dodo.get("subscriptions", id)["payment_method_id"], Value::Null);
    assert_forgotten(&project).await;
}

#[tokio::test]
async fn once_an_erasure_is_lifted_receipts_go_to_the_user_again() {
    let (project, dodo, _) = crate::cancelling::subscribed("pdt_pro").await;
    project.command(&["erase", "a"]).await.ok();
    project.post("/me/portal", "a", json!({})).await.ok();
    assert_eq!(dodo.all("customers")[0]["name"], "Erased");
    project.db.run("delete from erasures").await;
    project.buy("a", json!({"product_id": "pdt_pro"})).await;
    project.apply(dodo.take_events()).await;
    assert_eq!(dodo.all("payments")[1]["customer"]["email"], "a@example.com");
    assert_eq!(
        [project.tier("a").await, project.db.value("select email from customers").await],
        ["pro", "a@example.com"]
    );
}

#[tokio::test]
async fn an_unknown_customer_stops_it_only_if_dodo_knows_no_product_either() {
    let (project, dodo) = Project::with_dodo().await;
    project.apply([Event::purchase("pdt_pro", "a").by("a")]).await;
    project.command(&["erase", "a"]).await.ok();
    dodo.simulator.change(|world| world.objects.clear());
    project.command(&["erase", "a"]).await.failed_with("Dodo knows neither cus_a");
}

#[tokio::test]
async fn no_other_link_inherits_what_was_erased() {
    let (project, _dodo) = Project::with_dodo().await;
    for user in ["a", "sharer"] {
        project.db.link(user, "cus_a").await;
    }
    project.apply([Event::purchase("pdt_team", "a")]).await;
    project.command(&["erase", "a"]).await.ok();
    project.db.run("delete from users where supabase_user_id = 'a'").await;
    project.command(&["link", "heir", "cus_a", "--force"]).await.ok();
    project.apply([Event::purchase("pdt_team", "a").at(HOUR)]).await;
    assert_eq!(
        project.db.row("select user_id, billing from payments").await,
        json!({"user_id": null, "billing": null})
    );
}
