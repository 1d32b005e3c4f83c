//! What follows from a link that has ended, and from metadata on someone else's customer.

use crate::{
    erasure::{assert_forgotten, story},
    prelude::*,
};

/// `a` bought on `cus_a` with no metadata, and was then moved to `cus_second`.
async fn moved_on() -> (Project, Dodo) {
    let (project, dodo) = Project::with_dodo().await;
    let events = story().into_iter().map(|event| event.without("metadata"));
    let events = Vec::from_iter(events.chain([Event::purchase("pdt_pro", "second")]));
    project.db.link("a", "cus_a").await;
    project.apply(events.clone()).await;
    dodo.knows(events);
    project.command(&["link", "a", "cus_second", "--force"]).await.ok();
    (project, dodo)
}

#[tokio::test]
async fn an_erasure_reaches_the_customer_of_a_replaced_link() {
    let (project, dodo) = moved_on().await;
    assert_eq!(project.tier("a").await, "pro");
    project.command(&["erase", "a"]).await.ok();
    assert_eq!(["cus_a", "cus_second"].map(|id| dodo.get("customers", id)["name"].take()), ["Erased", "Erased"]);
    assert_eq!(dodo.get("subscriptions", "sub_a")["status"], "cancelled");
    assert_forgotten(&project).await;

    project.command(&["sync"]).await.ok();
    let counts = project.command(&["sync", "--json"]).await.ok().json()["counts"].take();
    assert_eq!(["customers", "subscriptions", "payments"].map(|kind| &counts[kind]["corrected"]), [0; 3], "{counts}");
}

#[tokio::test]
async fn a_gift_on_it_leaves_that_to_the_operator() {
    let (project, dodo) = moved_on().await;
    project.apply([Event::purchase("pdt_pro", "a").with(json!({"payment_id": "pay_gift"})).by("friend")]).await;
    let said = project.command(&["erase", "a"]).await.ok().stdout;
    assert!(said.contains("cus_a") && said.contains("may still be billed"), "{said}");
    assert_eq!(dodo.get("customers", "cus_a")["name"], "Buyer a");

    project.command(&["link", "a", "cus_a", "--force"]).await.ok();
    until("it is erased", async || dodo.get("customers", "cus_a")["name"] == "Erased").await;
    assert_eq!(
        [dodo.get("subscriptions", "sub_a")["status"].take(), project.tier("friend").await],
        ["cancelled", "pro"]
    );
}

#[tokio::test]
async fn but_not_one_that_has_passed_to_someone_else_even_if_they_left_it_too() {
    for has_left in [false, true] {
        let (project, dodo) = moved_on().await;
        project.command(&["link", "heir", "cus_a"]).await.ok();
        if has_left {
            project.db.run("update users set dodo_customer_id = null where supabase_user_id = 'heir'").await;
        }
        project.command(&["erase", "a"]).await.ok();
        assert_eq!(dodo.get("customers", "cus_a")["name"], "Buyer a");
        assert_eq!(dodo.get("subscriptions", "sub_a")["status"], "active");
        assert_eq!(project.db.count("payments where customer_id = 'cus_a' and is_erased").await, 0);
    }
}

#[tokio::test]
async fn nor_one_that_has_another_users_purchases_and_none_of_theirs() {
    let (project, dodo) = Project::with_dodo().await;
    let theirs = Event::subscription("active", "v").by("v");
    project.apply([theirs.clone(), Event::purchase("pdt_pro", "v")]).await;
    dodo.knows([theirs]);
    project.db.link("a", "cus_v").await;
    project.db.run("update users set dodo_customer_id = null where supabase_user_id = 'a'").await;
    project.command(&["erase", "a"]).await.ok();
    assert_eq!(dodo.get("customers", "cus_v")["name"], "Buyer v");
}

#[tokio::test]
async fn a_failed_payment_that_names_nobody_goes_with_its_customer_whenever_it_comes() {
    for is_late in [false, true] {
        let (project, dodo) = Project::with_dodo().await;
        let failed = Event::payment("failed", "a").with(json!({"payment_id": "pay_failed", "subscription_id": null}));
        project.apply(story().into_iter().chain((!is_late).then(|| failed.clone()))).await;
        dodo.knows(story());
        project.command(&["erase", "a"]).await.ok();
        project.apply(is_late.then_some(failed)).await;
        assert_eq!(dodo.get("customers", "cus_a")["name"], "Erased");
        assert_forgotten(&project).await;
    }
}

#[tokio::test]
async fn a_subscription_that_dodo_does_not_know_leaves_no_other_billing() {
    let (project, dodo) = Project::with_dodo().await;
    let bought = ["sub_1", "sub_2", "sub_3"]
        .map(|id| Event::subscription("active", "a").by("a").with(json!({"subscription_id": id})));
    project.apply(bought.clone()).await;
    dodo.knows([bought[0].clone(), bought[2].clone()]);
    project.command(&["erase", "a"]).await.failed_with("Dodo does not know sub_2");
    assert!(dodo.all("subscriptions").iter().all(|it| it["status"] == "cancelled"));
}

#[tokio::test]
async fn the_street_and_the_metadata_go_at_dodo_but_a_givers_stay() {
    let (project, dodo) = Project::with_dodo().await;
    let details = json!({"billing": {"country": "FR", "street": "1 rue Neuve"}, "metadata": {"supabase_user_id": "a", "note": "private"}});
    let bought = ["a", "giver"].map(|who| Event::subscription("active", who).with(details.clone()));
    project.db.link("giver", "cus_giver").await;
    project.apply(bought.clone()).await;
    dodo.knows(bought);
    project.command(&["erase", "a"]).await.ok();
    let own = dodo.get("subscriptions", "sub_a");
    assert_eq!(json!([own["billing"]["country"], own["billing"]["street"]]), json!(["FR", ""]));
    assert_eq!(own["metadata"], json!({"supabase_user_id": "a", "note": ""}));
    assert_eq!(dodo.get("subscriptions", "sub_giver")["billing"], details["billing"]);
}

#[tokio::test]
async fn erase_says_what_it_left_and_whom_it_does_not_know() {
    let (project, dodo) = Project::with_dodo().await;
    let events = [Event::purchase("pdt_pro", "g").by("a"), Event::subscription("active", "g")];
    project.apply(events.clone()).await;
    dodo.knows(events);
    let said = project.command(&["erase", "a"]).await.ok().stdout;
    assert!(
        said.contains("Erased a.") && said.contains("Left cus_g: this customer has purchases that are not theirs"),
        "{said}"
    );

    let said = project.command(&["erase", "typo"]).await.ok().stdout;
    assert!(said.contains("no such user") && !said.contains("Erased"), "{said}");
    assert_eq!(project.db.count("erasures where user_id = 'typo'").await, 1);
    project.command(&["erase", "cus_g"]).await.failed_with("this takes a user's id");
}

#[tokio::test]
async fn erase_names_a_gift_that_keeps_the_givers_name() {
    let (project, _dodo) = Project::with_dodo().await;
    project.db.link("v", "cus_v").await;
    project.apply([Event::payment("failed", "v").by("u")]).await;
    assert!(project.command(&["erase", "v"]).await.ok().stdout.contains("Left pay_v: it is another user's purchase"));
}

#[tokio::test]
async fn a_moved_subscription_on_the_erased_users_card_is_named_until_it_ends() {
    for is_linked in [true, false] {
        let (project, dodo) = Project::with_dodo().await;
        let bought = Event::subscription("active", "a").by("a");
        if is_linked {
            project.db.link("a", "cus_a").await;
        }
        project.apply([bought.clone()]).await;
        dodo.knows([bought]);
        project.command(&["move", "sub_a", "b"]).await.ok();
        assert!(project.command(&["erase", "a"]).await.ok().stdout.contains("Left sub_a: it is another user's now"));
        assert!(project.command(&["doctor"]).await.stdout.contains("sub_a paid by a"));
        project.apply([Event::subscription("cancelled", "a").by("a").at(HOUR)]).await;
        assert!(!project.command(&["doctor"]).await.stdout.contains("paid by a"));
    }
}

#[tokio::test]
async fn typing_anothers_address_into_a_payment_link_shows_nothing_of_theirs() {
    let project = Project::start().await;
    project.db.link("v", "cus_v").await;
    project
        .apply([
            Event::subscription("active", "v").by("u"),
            Event::payment("succeeded", "v").by("u"),
            Event::refund("failed", "v"),
        ])
        .await;
    project.apply([Event::purchase("pdt_pro", "unlinked").by("u")]).await;
    let readable = async || {
        let count = async |table| {
            send(project.rest(reqwest::Method::GET, table, Some("u"))).await.ok().as_array().unwrap().len()
        };
        [count("/subscriptions").await, count("/payments").await, count("/refunds").await]
    };
    assert_eq!(readable().await, [0, 1, 0]);
    assert_eq!(project.get("/me/payments", "u").await.ok()["items"].as_array().unwrap().len(), 2);
    assert_eq!(project.account("u").await["subscription"]["subscription_id"], "sub_v");
    project.db.run("delete from users where supabase_user_id = 'v'").await;
    assert_eq!(readable().await, [0, 1, 0]);

    // Confirming the gift opens nothing. A purchase that the operator gives to someone else is theirs to read.
    project.command(&["move", "sub_v", "u"]).await.ok();
    assert_eq!(readable().await, [0, 1, 0]);
    project.command(&["move", "sub_v", "heir"]).await.ok();
    assert_eq!(
        send(project.rest(reqwest::Method::GET, "/subscriptions", Some("heir"))).await.ok()[0]["status"],
        "active"
    );
}

#[tokio::test]
async fn receipts_follow_a_login_that_changes_between_link_and_the_first_visit() {
    let user = "00000000-0000-4000-8000-000000000001";
    for command in [vec!["link", user, "cus_a"], vec!["link", "--owners"]] {
        let (project, dodo) = Project::with_dodo().await;
        project.db.add_auth_users().await;
        project.db.run(&format!("insert into auth.users (id, email) values ('{user}', 'A@example.com')")).await;
        let bought = Event::subscription("active", "a").by(user);
        project.apply([bought.clone()]).await;
        dodo.knows([bought]);
        project.command(&command).await.ok();
        project.post("/me/portal", user, json!({})).await.ok();
        assert_eq!(dodo.get("customers", "cus_a")["email"], format!("{user}@example.com"));
    }
}

#[tokio::test]
async fn a_customer_that_is_given_back_brings_its_purchases_back() {
    let project = Project::start().await;
    project.db.link("v", "cus_v").await;
    project.apply([Event::subscription("active", "v").by("v")]).await;
    for (user, customer) in [("u", "cus_v"), ("u", "cus_u"), ("v", "cus_v")] {
        project.command(&["link", user, customer, "--force"]).await.ok();
    }
    assert_eq!([project.tier("u").await, project.tier("v").await], ["hobby", "pro"]);
}
