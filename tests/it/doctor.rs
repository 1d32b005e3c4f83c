//! `doctor` finds what is wrong, and names a remedy for it.

use crate::{
    prelude::*,
    support::{events::SECRET, tokens::api_key},
};

/// The exit code, and `level check` for every finding that is not fine.
pub async fn examine(project: &Project, changes: &[(&'static str, String)]) -> (i32, String) {
    let ran = project.command_with(&["doctor", "--json"], changes).await;
    let mut found = Vec::new();
    for finding in ran.json()["findings"].as_array().unwrap().iter().filter(|finding| finding["level"] != "ok") {
        assert!(finding["remedy"].is_string(), "{finding}");
        found.push(format!("{} {}", finding["level"].as_str().unwrap(), finding["check"].as_str().unwrap()));
    }
    found.sort();
    (ran.code, found.join(", "))
}

#[tokio::test]
async fn trouble_in_the_data_is_a_warning() {
    let project = Project::start().await;
    project.apply([Event::subscription("active", "fine").by("fine")]).await;
    assert_eq!(examine(&project, &[]).await, (0, String::new()));

    project.deliver(&Event::subscription("active", "failed").without("product_id")).await;
    project
        .apply([
            Event::subscription("active", "unowned"),
            Event::subscription("active", "unmapped").by("a").with(json!({"product_id": "pdt_new"})),
            Event::subscription("hibernating", "unknown"),
            Event::subscription("active", "overdue").by("a").with(json!({"next_billing_date": at(-4 * DAY)})),
            Event::subscription("on_hold", "twice").by("fine"),
            Event::payment("succeeded", "fine"),
            Event::refund("succeeded", "fine"),
        ])
        .await;
    join_all(["b", "c"].map(|user| project.db.link(user, "cus_shared"))).await;
    let expected = "contested_payments double_subscriptions failed_events overdue_renewals several_tiers shared_customers unknown_statuses unmapped_products unowned_purchases";
    assert_eq!(examine(&project, &[]).await, (0, format!("warning {}", expected.replace(' ', ", warning "))));
    assert!(project.command(&["doctor"]).await.ok().stdout.contains("1 (sub_unowned of cus_unowned)"));
}

#[tokio::test]
async fn open_or_missing_grants_are_errors() {
    let project = Project::start().await;
    for (damage, repair, finding) in [
        ("revoke update on payments from service_role", "grant update on payments to service_role", "missing_grants"),
        ("grant select on payments to anon", "revoke select on payments from anon", "anon_reads"),
        ("create view leak as select * from customers", "drop view leak", "anon_reads"),
        ("grant update on users to authenticated", "revoke update on users from authenticated", "user_writes"),
        ("alter table users disable row level security", "alter table users enable row level security", "rls_off"),
        (
            "grant execute on function billing_link to authenticated",
            "revoke execute on function billing_link from authenticated",
            "open_functions",
        ),
        ("revoke all on function billing_checkup from service_role", "", "grants"),
    ] {
        project.db.run(damage).await;
        assert_eq!(examine(&project, &[]).await, (1, format!("error {finding}")), "{damage}");
        project.db.run(repair).await;
    }
}

#[tokio::test]
async fn wrong_settings_keys_and_schemas_are_errors() {
    let project = Project::start().await;
    for (name, value, finding) in [
        ("SUPABASE_SECRET_KEY", api_key("anon"), "settings"),
        ("SUPABASE_SECRET_KEY", "sb_secret_revoked".into(), "key"),
        ("SUPABASE_SCHEMA", "billing".into(), "schema"),
        ("POSTGREST_URL", format!("{}/nowhere", project.service.url), "postgrest"),
        ("DODO_PAYMENTS_WEBHOOK_KEY", "".into(), "webhook_secret"),
    ] {
        assert_eq!(examine(&project, &[(name, value)]).await, (1, format!("error {finding}")), "{name}");
    }
    // As PostgREST 13 and later refuse an expired key.
    project.gateway.fail(|_| Some(Fault::Answer(401, r#"{"code": "PGRST303", "message": "JWT expired"}"#)));
    assert_eq!(examine(&project, &[]).await, (1, "error key".into()));
    project.gateway.recover();
    project.gateway.state().jwks = Some(Vec::new());
    assert_eq!(examine(&project, &[]).await.0, 0);
    assert_eq!(examine(&project, &[("SUPABASE_JWT_SECRET", "".into())]).await, (1, "error jwks".into()));
    project.gateway.state().jwks = None;
    assert_eq!(examine(&project, &[]).await, (1, "error jwks".into()));

    let never_pushed = Project::on(Database::empty().await, &[]).await;
    assert_eq!(examine(&never_pushed, &[]).await, (1, "error schema".into()));
}

#[tokio::test]
async fn with_an_api_key_it_checks_the_endpoint() {
    let (project, dodo) = Project::with_dodo().await;
    let other = json!({"id": "ep_1", "url": "https://other.example.com", "secret": "whsec_b3RoZXI="});
    let ours = |disabled: bool, types: Value| json!({"id": "ep_2", "url": "https://billing.example.com", "secret": SECRET, "disabled": disabled, "filter_types": types});
    for (endpoints, code, words) in [
        (vec![], 1, "No endpoint is registered"),
        (vec![other.clone()], 1, "No endpoint has our secret"),
        (vec![other.clone(), ours(true, Value::Null)], 1, "https://billing.example.com is disabled"),
        (vec![other.clone(), ours(false, json!(["subscription.active"]))], 0, "does not send subscription.renewed"),
        (vec![other, ours(false, Value::Null)], 0, "is enabled and has our secret"),
    ] {
        dodo.simulator.change(|world| world.objects.insert("webhooks".into(), endpoints));
        let ran = project.command(&["doctor"]).await;
        assert!(ran.code == code && ran.stdout.contains(words) && !ran.stdout.contains("whsec_"), "{}", ran.stdout);
    }
    assert_eq!(examine(&project, &[("DODO_PAYMENTS_API_KEY", "revoked".into())]).await, (1, "error endpoint".into()));
}

#[tokio::test]
async fn it_names_purchases_whose_owner_supabase_auth_does_not_know() {
    let project = Project::start().await;
    let [known, deleted] = [1, 2].map(|n| format!("00000000-0000-4000-8000-00000000000{n}"));
    project.db.add_auth_users().await;
    project
        .db
        .run(&format!("insert into auth.users (id, deleted_at) values ('{known}', null), ('{deleted}', now())"))
        .await;
    project
        .apply([Event::subscription("active", "a").by(&known), Event::subscription("expired", "b").by("gone")])
        .await;
    assert_eq!(examine(&project, &[]).await, (0, String::new()));

    project
        .apply([Event::subscription("active", "c").by("anonymous"), Event::purchase("pdt_pro", "d").by(&deleted)])
        .await;
    let report = project.command(&["doctor"]).await.ok().stdout;
    assert!(
        report.contains(&format!("2 (pay_d of {deleted}, sub_c of anonymous)")) && report.contains("`move "),
        "{report}"
    );
    assert_eq!(examine(&project, &[("SUPABASE_JWT_ISSUER", "https://clerk.example.com".into())]).await.1, "");
}

#[tokio::test]
async fn a_copy_without_rows_is_red_until_its_remedy_is_run() {
    let project = Project::start().await;
    project.db.run("truncate tiers cascade").await;
    assert!(project.get("/readyz", "a").await.message().contains("billing_settings has no row"));
    assert_eq!(examine(&project, &[]).await, (1, "error no_settings".into()));

    let report = project.command(&["doctor"]).await.stdout;
    project.db.run(report.split_once("Run `").unwrap().1.split_once('`').unwrap().0).await;
    project.get("/readyz", "a").await.ok();
    assert_eq!((examine(&project, &[]).await.0, project.tier("a").await), (0, json!("hobby")));
}
