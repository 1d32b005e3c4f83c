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
        "cus_victim": "its address is another user's login",
        "cus_old": "another customer of its user still bills", "cus_second": "its user is linked to another customer",
    });
    let (dry_run, for_real) = (&["--owners", "--dry-run"][..], &["--owners"][..]);
    for (args, links) in [(dry_run, 1), (for_real, 2)] {
        assert_eq!(
            (link(&project, args).await, project.db.count("users where dodo_customer_id <> ''").await),
            (expected.clone(), links)
        );
    }
    let said = project.command(&["doctor"]).await.stdout;
    assert!(!said.contains("Run `link --owners") && said.contains("cus_second of has one"), "{said}");
    project.db.run("revoke select on auth.users from postgres").await;
    project.command(&["link", "--owners"]).await.failed_with("permission denied");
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

#[tokio::test]
async fn a_users_one_link_is_not_spent_on_a_dead_customer_or_on_another_users() {
    let project = Project::start().await;
    project.db.add_auth_users().await;
    for (n, who) in ["live", "declined", "giver"].iter().enumerate() {
        project.db.run(&format!("insert into auth.users values ('{}', '{who}@example.com', null, now())", id(n))).await;
    }
    let unnamed = Event::purchase("pdt_pack", "pack").with(json!({"customer": customer("giver")}));
    project.apply([Event::subscription("expired", "dead").by(&id(0)), Event::subscription("active", "live")]).await;
    project
        .apply([
            Event::subscription("failed", "declined"),
            Event::subscription("active", "giver").by("friend"),
            unnamed,
        ])
        .await;

    assert_eq!(link(&project, &["--owners"]).await["cus_dead"], "another customer of its user still bills");
    assert_eq!(
        link(&project, &["--by-email"]).await,
        json!({"cus_live": id(0), "cus_giver": "a purchase on it is another user's"})
    );
}

#[tokio::test]
async fn links_from_an_apps_table_take_nothing_from_anyone_also_in_a_race() {
    let db = Database::migrated().await;
    let add = |pairs: &[(&str, &str)]| {
        let links =
            Value::from_iter(pairs.iter().map(|(user, customer)| json!({"user_id": user, "customer_id": customer})));
        format!("select billing_add_links('{links}')")
    };
    db.link("first", "cus_taken").await;
    db.run("select billing_erase('erased')").await;
    let pairs = [
        ("stale", "cus_taken"),
        ("first", "cus_other"),
        ("erased", "cus_erased"),
        ("a", "cus_shared"),
        ("b", "cus_shared"),
        ("blank", ""),
        ("new", "cus_new"),
    ];
    assert_eq!(db.value(&add(&pairs)).await, json!(["cus_new"]));

    let (early, late) = (db.connect("postgres").await, db.connect("postgres").await);
    early.batch_execute(&format!("begin; {}", add(&[("early", "cus_raced")]))).await.unwrap();
    let commit = async {
        db.until_someone_waits().await;
        early.batch_execute("commit").await
    };
    let second = add(&[("late", "cus_raced")]);
    tokio::try_join!(late.batch_execute(&second), commit).unwrap();
    assert_eq!(
        db.column("select supabase_user_id from users where dodo_customer_id <> '' order by 1").await,
        json!(["early", "first", "new"])
    );
}
