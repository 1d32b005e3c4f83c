//! A team as an owner.

use reqwest::Method;

use crate::{
    linking::id,
    prelude::*,
    recipes::{follow, in_either_schema},
    support::teams::with_team,
};

#[tokio::test]
async fn a_team_has_a_customer_and_a_plan_of_its_own() {
    let (project, dodo) = with_team().await;
    project.buy("boss", json!({"product_id": "pdt_pro"})).await;
    assert_eq!(project.team_account().await["tier"], "hobby");
    let order = |manager| project.post("/me/checkout?team=42", manager, json!({"product_id": "pdt_team"}));
    let urls = join_all(["boss", "deputy"].map(order)).await;
    submit_form(&urls[0].body["checkout_url"], 0).await;

    let account = project.team_account().await;
    assert_eq!(json!([account["user_id"], account["tier"], account["seats"]]), json!(["team:42", "team", 3]));
    assert_eq!([project.tier("boss").await, project.tier("42").await], ["pro", "hobby"]);
    assert_eq!(project.get("/me/subscription", "team:42").await.error(), (401, "invalid_token"));
    assert_eq!(send(project.rest(Method::GET, "/subscriptions", Some("team:42"))).await.ok(), json!([]));
    let customer = dodo.all("customers").pop().unwrap();
    assert_eq!((dodo.all("customers").len(), &customer["name"]), (2, &json!("Acme")));
    for manager in ["boss", "deputy"] {
        project.post("/me/portal?team=42", manager, json!({})).await.ok();
        assert_eq!(dodo.all("customers")[1]["email"], customer["email"]);
    }
    let shown = project.command(&["show", "team:42"]).await.ok().stdout;
    assert!(shown.contains("Acme") && shown.contains("deputy"), "{shown}");
    crate::console::assert_has(
        &project.console().await.page("/users/team%3A42").await,
        &["Acme (team)", "3 seats", "Manager"],
    );
}

#[tokio::test]
async fn a_broken_view_fails_team_requests_alone() {
    let (project, _dodo) = with_team().await;
    project.db.run("create or replace view billing_team_members as select * from members where 1 / (random() * 0)::integer = 1").await;
    assert_eq!(project.get("/me/subscription?team=42", "boss").await.error(), (503, "database_unavailable"));
    project.buy("boss", json!({"product_id": "pdt_pro"})).await;
    assert_eq!(project.tier("boss").await, "pro");
    assert!(project.command(&["doctor"]).await.stdout.contains("broken_team_view"));
    project.db.run("create or replace view billing_team_members as select team_id, user_id, team_name::integer > 0 as can_manage, team_name from members").await;
    assert!(project.command(&["doctor"]).await.stdout.contains("broken_team_view"), "in one column");
}

#[tokio::test]
async fn a_strangers_purchase_gives_the_tier_and_gets_in_no_way() {
    let (project, dodo) = with_team().await;
    let trial = json!({"trial_period_days": 30, "created_at": at(-10 * DAY)});
    let strangers = Event::subscription("active", "stranger").by("team:42").on("team").with(trial);
    project
        .apply([
            strangers,
            Event::purchase("pdt_pro", "life").by("team:42"),
            Event::payment("processing", "stranger").by("team:42"),
        ])
        .await;
    let account = project.team_account().await;
    assert_eq!(json!([account["tier"], account["seats"]]), json!(["team", null]));
    assert_eq!(project.post("/me/portal?team=42", "boss", json!({})).await.error(), (404, "no_customer"));
    for way in ["--owners", "--by-email"] {
        assert_eq!(project.command(&["link", way, "--json"]).await.json()["linked"], json!([]));
    }
    assert!(project.command(&["doctor"]).await.stdout.contains("team:42 has 3 members and 1 seat)"));

    project.buy_for_team("boss", json!({"product_id": "pdt_team", "quantity": 5})).await;
    assert!(dodo.calls("POST /checkouts")[0].body.get("subscription_data").is_none());
    let account = project.team_account().await;
    assert_eq!(json!([account["seats"], account["subscription"]["quantity"]]), json!([5, 5]));
}

#[tokio::test]
async fn a_strangers_seat_on_a_higher_tier_neither_lowers_nor_multiplies_the_allowance() {
    let (project, _dodo) = with_team().await;
    project.db.run("insert into allowances (tier, meter, amount, is_per_seat) values ('pro', 'exports', 100, true), ('team', 'exports', 500, true)").await;
    project.buy_for_team("boss", json!({"product_id": "pdt_pro", "quantity": 10})).await;
    project.apply([Event::subscription("active", "stranger").on("team").by("team:42")]).await;
    for edit in [
        "",
        "update allowances set is_per_seat = false where tier = 'team'",
        "update subscriptions set trial_period_days = 30, trial_until = now() + interval '9 days'",
        "update allowances set trial_amount = 5 where tier = 'team'",
        "update allowances set is_per_seat = false, amount = 1000 where tier = 'pro'",
    ] {
        project.db.run(edit).await;
        assert_eq!(project.get("/me/usage?team=42", "member").await.ok()["meters"][0]["allowance"], 1000, "{edit}");
    }
    let report = project.command(&["doctor"]).await.stdout;
    assert!(report.contains("3 members and 1 seat)") && !report.contains("unlinked_subscribers"), "{report}");
}

#[tokio::test]
async fn on_the_teams_own_customer_a_strangers_trial_lowers_no_limit_and_nor_does_their_plan_once_it_is_cancelled() {
    let (project, dodo) = with_team().await;
    project.buy_for_team("boss", json!({"product_id": "pdt_pro", "quantity": 10})).await;
    let customer = dodo.all("subscriptions")[0]["customer"].take();
    let strangers = |id| Event::subscription("active", id).on("team").by("team:42").with(json!({"customer": customer}));
    let trial = strangers("trial").with(json!({"trial_period_days": 30, "created_at": at(-10 * DAY)}));
    let (paid, seats) = (strangers("paid"), async || project.team_account().await["seats"].take());
    project.apply([trial]).await;
    assert_eq!(seats().await, 10);
    dodo.knows([paid.clone()]);
    project.apply([paid]).await;
    assert_eq!(seats().await, 1);
    project.post("/me/subscription/cancel?team=42", "boss", json!({"subscription_id": "sub_paid"})).await.ok();
    assert_eq!(seats().await, 10);
    project.db.run("update subscriptions set cancel_at_next_billing_date = true").await;
    assert_eq!(seats().await, 10, "also if its own plan is set to end");
    project.db.run("update plans set is_per_seat = false where tier = 'pro'").await;
    assert_eq!(seats().await, Value::Null, "or has no limit");
}

#[tokio::test]
async fn the_plan_outlives_the_manager_who_paid() {
    let (project, dodo) = with_team().await;
    project.db.add_auth_users().await;
    project.buy_for_team("boss", json!({"product_id": "pdt_team"})).await;
    let findings = async || project.command(&["doctor"]).await.stdout;
    assert!(!findings().await.contains("team:42"), "{}", findings().await);
    assert!(
        project
            .command(&["erase", "boss"])
            .await
            .ok()
            .stdout
            .contains("of team:42 still has the user's e-mail address")
    );
    assert!(findings().await.contains("team:42 has that of boss"));
    assert_eq!(project.post("/me/subscription/cancel?team=42", "boss", json!({})).await.error(), (403, "user_erased"));

    project.post("/me/subscription/payment-method?team=42", "deputy", json!({})).await.ok();
    assert_eq!(
        project.post("/me/billing-email?team=42", "deputy", json!({"email": "nowhere"})).await.error(),
        (422, "email_required")
    );
    project.post("/me/billing-email?team=42", "deputy", json!({"email": "books@example.com"})).await.ok();
    assert_eq!(
        (project.team_account().await["tier"].take(), findings().await.contains("team:42")),
        (json!("team"), false)
    );

    project.db.run("delete from members").await;
    assert!(findings().await.contains("erase team:ID"));
    project.command(&["erase", "team:42"]).await.ok();
    assert_eq!([&dodo.all("subscriptions")[0]["status"], &dodo.all("customers")[0]["name"]], ["cancelled", "Erased"]);
    assert!(!findings().await.contains("team:42"));
}

#[tokio::test]
async fn the_manual_takes_an_app_to_its_first_paid_team() {
    in_either_schema(async |project, _| {
        let (db, page, dodo) = (&project.db, include_str!("../../docs/teams.md"), Dodo::start().await);
        dodo.put("products", crate::support::simulator::objects::product("pdt_team_monthly", "Team", 1000, Some("Month")));
        let service = project.instance(&dodo.settings()).await;
        dodo.send_events_to(&service).await;
        db.run("create table public.projects (organization_id uuid); alter table projects enable row level security; grant select on projects to authenticated").await;
        for words in ["create table", "create or replace view", "is_per_seat", "create policy", "check_seats"] {
            follow(db, page, words).await;
        }
        let (team, join) = (id(9), |n, role| format!("insert into public.memberships values ('{}', '{}', '{role}')", id(9), id(n)));
        db.run(&format!("insert into organizations values ('{team}', 'Acme'); insert into projects values ('{team}'); {}; notify pgrst, 'reload schema'", join(1, "owner"))).await;
        let read = async |n| send(project.rest(Method::GET, "/projects", Some(&id(n)))).await;
        until("PostgREST has the table", async || read(1).await.body == json!([])).await;

        let order = service.post(&format!("/me/checkout?team={team}")).json(&json!({"product_id": "pdt_team_monthly", "quantity": 2}));
        submit_form(&send(order.bearer_auth(project.token(&id(1)))).await.ok()["checkout_url"], 0).await;
        let (first, second) = (db.connect("postgres").await, db.connect("postgres").await);
        first.batch_execute(&format!("begin; {}", join(2, "member"))).await.unwrap();
        let one_too_many = join(3, "member");
        let (refused, ()) = tokio::join!(second.batch_execute(&one_too_many), async {
            db.until_someone_waits().await;
            first.batch_execute("commit").await.unwrap();
        });
        assert!(format!("{refused:?}").contains("no free seat"));
        assert_eq!([read(2).await.ok(), read(3).await.ok()], [json!([{"organization_id": team}]), json!([])]);
    })
    .await;
}
