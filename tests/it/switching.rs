//! "From your own code" in `docs/switching.md`, step by step.

use crate::{
    changes::settled,
    linking::id,
    prelude::*,
    recipes::{follow, install, listed_by, recipe},
};

const PAGE: &str = include_str!("../../docs/switching.md");

#[tokio::test]
async fn an_app_with_its_own_tables_brings_every_payer() {
    let (db, dodo) = (Database::empty().await, Dodo::start().await);
    db.add_auth_users().await;
    db.run(include_str!("fixtures/own_code.sql")).await;
    let paying = |who, plan, metadata| Event::subscription("active", who).on(plan).with(json!({"metadata": metadata}));
    dodo.knows([
        paying("named", "pro_monthly", json!({"user_id": id(1)})),
        paying("camel", "team_monthly", json!({"userId": id(2)})),
        paying("mailed", "pro_yearly", json!({})),
        paying("elsewhere", "pro_monthly", json!({})),
        Event::purchase("pdt_credits", "elsewhere"),
    ]);
    let project =
        install(db, "billing", &[dodo.settings(), vec![("USER_ID_METADATA_KEY", "user_id".into())]].concat()).await;
    let db = &project.db;
    follow(db, PAGE, "update tiers").await;

    project.command(&["sync"]).await.ok();
    assert!(project.command(&["doctor"]).await.stdout.contains("with no owner: 1 (userId)"));
    project.command_with(&["sync"], &[("USER_ID_METADATA_KEY", "user_id,userId".into())]).await.ok();
    let said = project.command(&["doctor"]).await.stdout;
    assert!(!said.contains("userId") && said.contains("link --owners") && said.contains("link --by-email"), "{said}");
    assert_eq!(project.post("/me/portal", &id(1), json!({})).await.error(), (404, "no_customer"));

    assert_eq!(listed_by(db, PAGE, "may_write").await, ["anon", "authenticated"]);
    follow(db, PAGE, "billing_add_links").await;
    for way in ["--owners", "--by-email"] {
        project.command(&["link", way]).await.ok();
    }
    assert_eq!(listed_by(db, PAGE, "is distinct from").await, [id(5)]);
    project.command(&["grant", "gifted@example.com", "team"]).await.ok();

    // Bought through the old code, just before the cut-over.
    project.apply([paying("meanwhile", "pro_monthly", json!({"user_id": id(6)}))]).await;
    for words in ["insert into packs", "billing_credit"] {
        db.connect("postgres")
            .await
            .batch_execute(&recipe(include_str!("../../docs/usage.md"), words).replace("hobby", "free"))
            .await
            .unwrap();
    }
    follow(db, include_str!("../../docs/changes.md"), "create trigger").await;
    let mut ended = Event::subscription("expired", "camel");
    // Newer than what `sync` fetched.
    ended.body["timestamp"] = chrono::Utc::now().to_rfc3339().into();
    project.apply([ended]).await;
    settled(db).await;

    assert_eq!(
        db.column("select plan from profiles order by id").await,
        json!(["pro", "free", "pro", "pro", "team", "pro"])
    );
    assert_eq!(project.get("/me/usage", &id(4)).await.ok()["meters"][0]["credits"], 250);
    for payer in [1, 3, 4] {
        project.post("/me/portal", &id(payer), json!({})).await.ok();
    }
    assert_eq!(db.count("public.subscriptions where state = 'active'").await, 5);
}
