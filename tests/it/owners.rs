//! Whose a purchase is, and which of a user's subscriptions counts.

use crate::prelude::*;

fn second(name: &str, product: &str) -> Event {
    Event::subscription(name, "a")
        .with(json!({"subscription_id": "sub_second", "product_id": product, "created_at": at(-DAY)}))
}

#[tokio::test]
async fn cancelling_the_first_subscription_leaves_the_upgrade() {
    let project = Project::start().await;
    project.db.link("a", "cus_a").await;
    project.apply([Event::subscription("active", "a").at(-30), second("active", "pdt_team").at(-20)]).await;
    project.apply([Event::subscription("cancelled", "a").at(-10)]).await;

    assert_eq!(project.tier("a").await, "team");
    assert_eq!(project.db.current_subscription("a").await, "sub_second");
}

#[tokio::test]
async fn the_current_subscription_is_running_then_highest_then_newest() {
    let project = Project::start().await;
    project.db.link("a", "cus_a").await;
    for (event, current) in [
        (Event::subscription("active", "a"), "sub_a"),
        (second("active", "pdt_unmapped").at(-50), "sub_a"),
        (second("active", "pdt_pro").at(-40), "sub_second"),
        (second("on_hold", "pdt_team").at(-30), "sub_a"),
        (Event::subscription("expired", "a").at(-20), "sub_second"),
    ] {
        project.apply([event]).await;
        assert_eq!(project.db.current_subscription("a").await, current);
    }
}

#[tokio::test]
async fn a_later_link_or_mapping_takes_effect_with_no_redelivery() {
    let project = Project::start().await;
    project
        .apply([Event::subscription("active", "a"), second("active", "pdt_new"), Event::payment("succeeded", "a")])
        .await;
    assert_eq!(project.tier("a").await, "hobby");

    // As the starter inserts a user.
    project.db.run("insert into users values ('a', 'cus_a', '', now(), now())").await;
    assert_eq!([project.tier("a").await, project.db.current_subscription("a").await], ["pro", "sub_a"]);
    assert_eq!(project.db.value("select user_id from payments").await, "a");

    project.db.run("insert into plans values ('pdt_new', 'team')").await;
    assert_eq!([project.tier("a").await, project.db.current_subscription("a").await], ["team", "sub_second"]);
    project.db.run("update tiers set rank = 9 where name = 'pro'").await;
    assert_eq!([project.tier("a").await, project.db.current_subscription("a").await], ["pro", "sub_a"]);
}

#[tokio::test]
async fn a_link_that_races_a_webhook_cannot_miss() {
    let project = Project::start().await;
    let app = project.db.connect("postgres").await;
    app.batch_execute("begin; insert into users (supabase_user_id, dodo_customer_id) values ('a', 'cus_a')")
        .await
        .unwrap();

    let commit_once_it_waits = async {
        project.db.until_someone_waits().await;
        app.batch_execute("commit").await.unwrap();
    };
    tokio::join!(project.apply([Event::subscription("active", "a")]), commit_once_it_waits);
    assert_eq!(project.db.current_subscription("a").await, "sub_a");
}

#[tokio::test]
async fn metadata_hands_over_one_purchase_and_links_nothing() {
    let project = Project::start().await;
    project.db.link("a", "cus_a").await;
    project.apply([Event::subscription("active", "a"), second("active", "pdt_team").by("friend")]).await;

    assert_eq!([project.tier("a").await, project.tier("friend").await], ["pro", "team"]);
    assert_eq!(
        project.db.column("select dodo_customer_id from users order by supabase_user_id").await,
        json!(["cus_a", null])
    );
    assert_eq!(project.get("/me/subscriptions", "friend").await.ok()["items"].as_array().unwrap().len(), 1);
}

#[tokio::test]
async fn an_email_address_links_nothing() {
    let project = Project::start().await;
    project.apply([Event::subscription("active", "a")]).await;
    assert_eq!(project.claims("a")["email"], project.db.value("select email from customers").await);
    assert_eq!(project.tier("a").await, "hobby");
}

#[tokio::test]
async fn events_without_the_metadata_keep_the_owner_in_either_order() {
    let project = Project::start().await;
    for (who, is_reversed) in [("a", false), ("b", true)] {
        let mut events = [
            Event::subscription("active", who).by(who).at(-20),
            Event::subscription("renewed", who).at(-10),
            Event::payment("succeeded", who),
        ];
        if is_reversed {
            events.reverse();
        }
        project.apply(events).await;
        assert_eq!(project.tier(who).await, "pro");
        assert_eq!(project.get("/me/payments", who).await.ok()["items"][0]["payment_id"], format!("pay_{who}"));
    }
}

#[tokio::test]
async fn the_metadata_key_is_a_setting() {
    let project = Project::with(&[("USER_ID_METADATA_KEY", "userId".into())]).await;
    project
        .apply([Event::subscription("active", "a").with(json!({"metadata": {"userId": 42, "supabase_user_id": "a"}}))])
        .await;
    assert_eq!([project.tier("42").await, project.tier("a").await], ["pro", "hobby"]);
}

#[tokio::test]
async fn moving_a_link_moves_its_purchases() {
    let project = Project::start().await;
    project.db.link("a", "cus_a").await;
    project.apply([Event::subscription("active", "a")]).await;
    project.db.link("a", "cus_other").await;
    project.db.link("b", "cus_a").await;

    assert_eq!([project.tier("a").await, project.tier("b").await], ["hobby", "pro"]);
    assert_eq!(project.db.current_subscription("a").await, Value::Null);
}

#[tokio::test]
async fn deleting_a_user_keeps_their_purchases_without_an_owner() {
    let project = Project::start().await;
    project.db.link("a", "cus_a").await;
    for (who, owner) in [("a", ""), ("b", "b")] {
        project.apply([Event::subscription("active", who).by(owner), Event::payment("succeeded", who)]).await;
    }
    project.db.run("delete from users").await;

    assert_eq!(project.db.count("users").await, 0);
    let owners = project.db.column("select user_id from subscriptions union all select user_id from payments").await;
    assert_eq!(owners, json!([null, null, null, null]));
}

async fn owners(project: &Project, of: &str) -> Value {
    let purchases =
        "select user_id, subscription_id as id from subscriptions union all select user_id, payment_id from payments";
    project.db.value(&format!("select json_object_agg(id, user_id) from ({purchases}) it where id ~ '{of}'")).await
}

#[tokio::test]
async fn the_operator_outranks_metadata_until_it_changes() {
    let project = Project::start().await;
    project.apply([Event::subscription("active", "a").by("u"), Event::payment("succeeded", "a").by("u")]).await;
    project.db.run("update subscriptions set user_id = 'v'").await;
    let renewal = Event::payment("succeeded", "a").by("u").at(HOUR).with(json!({"payment_id": "pay_2"}));
    project.apply([renewal, Event::subscription("renewed", "a").by("u").at(HOUR)]).await;
    assert_eq!(owners(&project, "").await, json!({"sub_a": "v", "pay_a": "v", "pay_2": "v"}));
    assert_eq!([project.tier("u").await, project.tier("v").await], ["hobby", "pro"]);

    project.apply([Event::subscription("updated", "a").by("w").at(2 * HOUR)]).await;
    assert_eq!([project.tier("v").await, project.tier("w").await], ["hobby", "pro"]);
}

#[tokio::test]
async fn move_also_overrules_metadata_that_was_still_on_its_way() {
    let project = Project::start().await;
    for (who, times) in [("a", [-HOUR, HOUR]), ("b", [HOUR, -HOUR])] {
        project.apply([Event::subscription("active", who).at(-DAY)]).await;
        let moved = project.command(&["move", &format!("sub_{who}"), "v", "--json"]).await.ok().json();
        assert_eq!(moved["tier"], "pro");
        project.apply(times.map(|time| Event::subscription("renewed", who).by("u").at(time))).await;
    }
    project.apply([Event::purchase("pdt_team", "c").by("u")]).await;
    project.command(&["move", "pay_c", "v"]).await.ok();
    assert_eq!(owners(&project, "").await, json!({"sub_a": "v", "sub_b": "v", "pay_c": "v"}));
    project.command(&["move", "v", "sub_a"]).await.failed_with("no subscription or payment v");
}

#[tokio::test]
async fn a_forced_link_hands_over_the_users_purchases_for_good() {
    let project = Project::start().await;
    let bought = |id: &str, user| Event::subscription("active", "a").by(user).with(json!({"subscription_id": id}));
    project.db.link("u", "cus_a").await;
    project.apply([bought("sub_a", "u"), bought("sub_gift", "third"), Event::purchase("pdt_team", "a").by("u")]).await;
    project.apply([Event::subscription("active", "elsewhere").by("u")]).await;
    project.command(&["link", "v", "cus_a", "--force"]).await.ok();

    let later = json!({"created_at": at(HOUR)});
    let renewal = Event::payment("succeeded", "a").by("u").with(json!({"payment_id": "pay_2"})).with(later.clone());
    project
        .apply([bought("sub_a", "u").at(HOUR), renewal, bought("sub_late", "u"), bought("sub_anew", "u").with(later)])
        .await;
    let handed_over = "sub_a$|sub_late|pay_";
    let all_to = |user| json!({"sub_a": user, "sub_late": user, "pay_a": user, "pay_2": user});
    assert_eq!(owners(&project, handed_over).await, all_to("v"));
    assert_eq!(
        owners(&project, "gift|elsewhere|anew").await,
        json!({"sub_gift": "third", "sub_elsewhere": "u", "sub_anew": "u"})
    );
    for user in ["w", "u"] {
        project.command(&["link", user, "cus_a", "--force"]).await.ok();
        assert_eq!(owners(&project, handed_over).await, all_to(user));
    }
}

#[tokio::test]
async fn a_deleted_users_purchases_wait_for_them_or_for_the_operator() {
    let project = Project::start().await;
    for who in ["back", "named", "linked", "moved"] {
        project.db.link(who, &format!("cus_{who}")).await;
        project.apply([Event::subscription("active", who).by(who), Event::payment("succeeded", who)]).await;
    }
    project.db.run("delete from users; insert into users (supabase_user_id) values ('back')").await;
    project.replay_all().await;
    assert_eq!(project.db.count("users").await, 1);
    project.apply([Event::subscription("renewed", "named").by("named").at(HOUR)]).await;
    project.command(&["link", "heir", "cus_linked"]).await.ok();
    project.command(&["move", "sub_moved", "moved"]).await.ok();
    for (who, owner) in [("back", "back"), ("named", "named"), ("linked", "heir"), ("moved", "moved")] {
        assert_eq!(owners(&project, who).await, json!({format!("sub_{who}"): owner, format!("pay_{who}"): owner}));
        assert_eq!(project.db.current_subscription(owner).await, format!("sub_{who}"));
    }
}

#[tokio::test]
async fn a_link_from_a_snapshot_that_misses_the_webhook_is_refused_until_it_is_run_again() {
    let project = Project::start().await;
    let (app, begin) = (project.db.connect("postgres").await, "begin isolation level repeatable read; select 1");
    let link = "insert into users (supabase_user_id, dodo_customer_id) values ('a', 'cus_a'); commit";
    app.batch_execute(begin).await.unwrap();
    project.apply([Event::subscription("active", "a")]).await;
    let refusal = app.batch_execute(link).await.unwrap_err();
    assert!(format!("{refusal:?}").contains("since this transaction began"), "{refusal:?}");
    app.batch_execute(&format!("rollback; {begin}; {link}")).await.unwrap();
    assert_eq!(project.tier("a").await, "pro");
}

#[tokio::test]
async fn of_several_keys_the_first_with_a_value_counts_and_checkout_writes_the_first() {
    let dodo = Dodo::start().await;
    let project =
        Project::with(&[dodo.settings(), vec![("USER_ID_METADATA_KEY", "user_id, userId,".into())]].concat()).await;
    let named = |who, metadata| Event::subscription("active", who).with(json!({"metadata": metadata}));
    project
        .apply([named("1", json!({"userId": "a", "user_id": ""})), named("2", json!({"userId": "x", "user_id": "b"}))])
        .await;
    assert_eq!(owners(&project, "").await, json!({"sub_1": "a", "sub_2": "b"}));
    project.post("/me/checkout", "c", json!({"product_id": "pdt_pro", "metadata": {"userId": "x"}})).await.ok();
    assert_eq!(dodo.all("checkouts")[0]["metadata"], json!({"user_id": "c"}));
}
