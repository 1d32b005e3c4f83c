//! `show`.

use crate::prelude::*;

const USER: &str = "00000000-0000-4000-8000-000000000001";

#[tokio::test]
async fn every_id_and_address_leads_to_the_same_story() {
    let project = Project::start().await;
    project.db.link("u", "cus_a").await;
    let lifetime = Event::purchase("pdt_team", "a");
    let gift = Event::subscription("active", "a")
        .by("friend")
        .with(json!({"subscription_id": "sub_gift", "created_at": at(-50 * DAY)}));
    project.apply([Event::subscription("on_hold", "a").by("u").at(-9 * DAY), gift, lifetime.clone()]).await;
    project.apply([Event::refund("succeeded", "a"), Event::dispute("won", "a")]).await;
    project.db.run("insert into manual_grants values ('u', 'team', now(), 'Beta\u{1b}[2J')").await;

    for query in ["u", "A@example.com", "cus_a", "sub_a", "pay_a", "ref_a", "dis_a", &lifetime.id] {
        let facts = project.command(&["show", query, "--json"]).await.ok().json();
        let user = json!({"user_id": "u", "tier": "hobby", "customer_id": "cus_a", "erasure": null});
        assert!(facts["users"].as_array().unwrap().contains(&user), "{query} {facts}");
        let told = |it: &Value| json!([it["id"], it["user_id"], it["owned_by"], it["counts"], it["why"]]);
        let expected = json!([
            ["pay_a", "u", "link", false, "it was refunded"],
            ["sub_a", "u", "metadata", false, "a payment failed, and its grace period is over"],
            ["sub_gift", "friend", "metadata", true, "it is active"],
        ]);
        assert_eq!(Value::from_iter(facts["purchases"].as_array().unwrap().iter().map(told)), expected, "{query}");
        assert_eq!(
            (&facts["grants"][0]["counts"], facts["events"].as_array().unwrap().len()),
            (&json!(false), 5),
            "{query}"
        );
    }
    let text = project.command(&["show", "u"]).await.ok().stdout;
    assert!(text.contains("its customer is linked to them") && text.contains(r"Beta\u{1b}[2J"), "{text}");
    project.command(&["show", "stranger"]).await.failed_with("nothing here names stranger");
}

#[tokio::test]
async fn it_finds_the_unlinked_purchase_under_a_users_login_address() {
    let project = Project::start().await;
    project.db.add_auth_users().await;
    project.db.run(&format!("insert into auth.users values ('{USER}', 'a@example.com')")).await;
    project.apply([Event::subscription("active", "a")]).await;
    for query in [USER, "a@example.com"] {
        let text = project.command(&["show", query]).await.ok().stdout;
        assert!(
            text.contains(&format!("{USER}  hobby")) && text.contains("sub_a") && text.contains("nobody owns it"),
            "{text}"
        );
    }
}
