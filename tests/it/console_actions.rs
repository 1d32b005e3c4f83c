//! The console's forms.

use crate::{console::assert_has, prelude::*};

#[tokio::test]
async fn each_says_what_it_did_and_acts_once() {
    let project = Project::start().await;
    project.db.run("insert into packs values ('pdt_pack', 'images', 1)").await;
    let console = project.console().await;
    let twice = async |path: &str, body: &str, words: &str| {
        for html in join_all([0, 1].map(|_| console.post(path, body))).await {
            assert_has(&html, &[words]);
        }
    };
    twice("/users/a/grant", "tier=pro", "Granted pro for good").await;
    assert_has(&console.page("/users/a").await, &["A grant gives them <b>Pro</b>"]);
    twice("/users/a/credit", "once=1&meter=images&amount=5", "Credited 5 images").await;
    twice("/users/a/credit", "once=2&meter=images&amount=5", "The user has 10.").await;
    assert_eq!(project.db.count("manual_grants").await, 1);
    twice("/users/a/revoke", "once=3&tier=pro", "Grants revoked: 1").await;
    twice("/users/a/grant", "once=4&tier=pro&for=30d", "Granted pro until").await;
    twice("/users/a/revoke", "once=3&tier=pro", "Grants revoked: 1").await;
    assert_eq!(project.tier("a").await, "pro");

    twice("/users/a/grant", "once=5&tier=pro", "Granted pro for good").await;
    let ending = project.db.value("select id from manual_grants where ends_at is not null").await;
    twice("/users/a/revoke", &format!("id={}", ending.as_str().unwrap()), "Grants revoked: 1. The user has pro").await;

    let key = project.db.value("select min(key) from ledger_entries").await;
    twice("/users/a/take-back", &format!("key={}", key.as_str().unwrap()), "Took back 5 images. The user has 5.").await;
    for (path, body, words) in [
        ("grant", "tier=gold", "has no gold"),
        ("credit", "meter=images&amount=-1", "above zero"),
        ("erase", "", "no such action"),
    ] {
        twice(&format!("/users/a/{path}"), body, words).await;
    }
}

#[tokio::test]
async fn link_and_move_show_what_will_change_first() {
    let project = Project::start().await;
    project.db.link("old", "cus_a").await;
    project.apply([Event::subscription("active", "a")]).await;
    let console = project.console().await;
    assert_has(
        &console.page("/link?user=new&customer_id=cus_a").await,
        &["gives <b>Pro</b>", "loses the link", "We know no user"],
    );
    assert_has(&console.page("/move?user=new&purchase_id=sub_a").await, &["who has Hobby now", "loses it"]);
    assert_has(&console.post("/users/new/link", "customer_id=cus_a").await, &["is linked to the user old"]);
    assert_eq!(project.tier("old").await, "pro");
    assert_has(
        &console.post("/users/new/link", "customer_id=cus_a&conflicts=stale").await,
        &["changed since the preview"],
    );
    project.db.run("select billing_erase('erased')").await;
    assert_has(&console.post("/users/erased/move", "purchase_id=sub_a").await, &["was erased"]);
    let preview = console.page("/link?user=new&customer_id=cus_a").await;
    let shown = &preview.split(r#"name="conflicts" value=""#).nth(1).unwrap()[..32];
    // The second is what a retry after a lost reply looks like.
    for once in 1..=2 {
        let form = format!("once={once}&customer_id=cus_a&conflicts={shown}");
        assert_has(&console.post("/users/new/link", &form).await, &["Linked cus_a. The user has pro."]);
    }
    assert_has(&console.page("/move?user=third&purchase_id=sub_a").await, &[r#"name="owner" value="&quot;new&quot;""#]);
    assert_has(
        &console.post("/users/third/move", "purchase_id=sub_a&owner=null").await,
        &["changed hands since the preview"],
    );
    assert_has(
        &console.post("/users/third/move", "purchase_id=sub_a&owner=%22new%22").await,
        &["Moved sub_a. The user has pro."],
    );
    assert_eq!([project.tier("old").await, project.tier("new").await], ["hobby", "hobby"]);
}

#[tokio::test]
async fn it_replays_resends_and_syncs() {
    let (project, dodo) = Project::with_dodo().await;
    project.db.run("alter table subscriptions add constraint fussy check (false)").await;
    let refused = Event::subscription("active", "a").by("a");
    project.deliver(&refused).await;
    project.db.run("insert into billing_changes (id, user_id, type, data, error_message) values (900, 'a', 'tier.changed', '{}', 'it answered 500')").await;
    let console = project.console().await;
    assert_has(&console.page("/attention").await, &["Failed events", &refused.id, "it answered 500"]);
    let replay = format!("id={}", refused.id);
    assert_has(&console.post("/actions/replay", &replay).await, &["failed again"]);
    project.db.run("alter table subscriptions drop constraint fussy").await;
    assert_has(&console.post("/actions/replay", &replay).await, &["The event was applied"]);
    assert_has(&console.post("/actions/resend", "id=900").await, &["will send that again"]);
    assert_eq!(project.db.count("billing_changes where id = 900 and next_attempt_at is not null").await, 1);

    dodo.knows([Event::purchase("pdt_team", "a").by("a")]);
    assert_has(&console.post("/users/a/sync", "customer_id=cus_a").await, &["1 added"]);
    assert_eq!(project.tier("a").await, "team");
}

#[tokio::test]
async fn after_a_lost_reply_the_page_offers_a_retry_that_acts_once() {
    let project = Project::start().await;
    project.db.run("insert into packs values ('pdt_pack', 'images', 1)").await;
    let (console, form) = (project.console().await, "once=first&meter=images&amount=5");
    project.gateway.fail(|call| call.route.ends_with("billing_credit").then_some(Fault::LostAfter));
    assert_has(
        &console.post("/users/a/credit", form).await,
        &["may or may not", r#"name="once" value="first""#, "Try again"],
    );
    project.gateway.recover();
    assert_has(&console.post("/users/a/credit", form).await, &["has 5."]);
}
