//! `link --owners` and `link --by-email`.

use crate::{prelude::*, support::events::customer};

/// The id of login number `n`.
pub fn id(n: usize) -> String {
    format!("00000000-0000-0000-0000-{n:012}")
}

/// Each customer with its user, or why it was left.
async fn link(project: &Project, args: &[&str]) -> Value {
    let report = project.command(&[&["link", "--json"], args].concat()).await.ok().json();
    let rows = [("linked", "user_id"), ("left", "left_because")].into_iter().flat_map(|(list, field)| {
        report[list]
            .as_array()
            .unwrap()
            .iter()
            .map(move |row| (row["customer_id"].as_str().unwrap(), row[field].clone()))
    });
    rows.collect()
}

#[tokio::test]
async fn by_owner_it_links_only_a_customer_that_is_plainly_one_users() {
    let (project, _dodo) = Project::with_dodo().await;
    project.db.add_auth_users().await;
    project.db.run(&format!("insert into auth.users values ('{}', 'VICTIM@example.com')", id(1))).await;
    project.db.link("has one", "cus_elsewhere").await;
    let also = |on| Event::purchase("pdt_pro", &format!("{on} too")).with(json!({"customer": customer(on)}));
    let mut events =
        ["plain", "mixed", "partly", "victim"].map(|who| Event::subscription("active", who).by(who)).to_vec();
    events.extend([Event::payment("succeeded", "plain"), also("mixed").by("other"), also("partly")]);
    events.extend([
        Event::subscription("expired", "old").by("plain"),
        Event::subscription("active", "second").by("has one"),
    ]);
    events.push(Event::subscription("failed", "tried").by("tried"));
    project.apply(events).await;
    assert!(project.command(&["doctor"]).await.stdout.contains("Run `link --owners"));

    let expected = json!({
        "cus_plain": "plain", "cus_mixed": "its purchases name several users", "cus_partly": "a purchase names nobody",
        "cus_victim": "its address is another user's login", "cus_tried": "nothing on it was paid",
        "cus_old": "its user is linked to another customer", "cus_second": "its user is linked to another customer",
    });
    for (args, links) in [(&["--owners", "--dry-run"][..], 1), (&["--owners"], 2)] {
        assert_eq!(
            (link(&project, args).await, project.db.count("users where dodo_customer_id <> ''").await),
            (expected.clone(), links)
        );
    }
    assert!(!project.command(&["doctor"]).await.stdout.contains("link --owners"));
    project.command(&["link", "a", "cus_a", "--dry-run"]).await.failed_with("cannot be used with");
}

#[tokio::test]
async fn by_address_it_links_only_to_the_one_user_who_confirmed_it() {
    let project = Project::start().await;
    project.db.add_auth_users().await;
    for (n, (who, confirmed_at)) in
        [("Known", "now()"), ("typed", "null"), ("twice", "now()"), ("twice", "now()"), ("linked", "now()")]
            .iter()
            .enumerate()
    {
        project
            .db
            .run(&format!("insert into auth.users values ('{}', '{who}@example.com', null, {confirmed_at})", id(n)))
            .await;
    }
    project.db.link(&id(4), "cus_elsewhere").await;
    project
        .apply(["knowN", "typed", "twice", "linked", "stranger"].map(|who| Event::subscription("active", who)))
        .await;
    assert!(project.command(&["doctor"]).await.stdout.contains("Run `link --by-email"));

    let expected = json!({
        "cus_knowN": id(0), "cus_typed": "the user with its address has not confirmed it", "cus_twice": "several users have its address",
        "cus_linked": "its user is linked to another customer", "cus_stranger": "no user has its address",
    });
    for (args, tier) in [(&["--by-email", "--dry-run"][..], "hobby"), (&["--by-email"], "pro")] {
        assert_eq!((link(&project, args).await, project.tier(&id(0)).await), (expected.clone(), json!(tier)));
    }
}
