//! `setup`.

use std::{
    fs::{self, File},
    process::Stdio,
};

use crate::{
    prelude::*,
    support::{database::scratch, service::BINARY, simulator::objects::product, stack::process::free_port},
};

const URL: &str = "https://billing.example.com";

async fn setup(project: &Project, arguments: &str) -> Ran {
    let arguments = Vec::from_iter(["setup", "--url"].into_iter().chain(arguments.split(' ')));
    project.command_with(&arguments, &[("DODO_PAYMENTS_WEBHOOK_KEY", "".into())]).await
}

/// Without `doctor`'s, which name nothing and change nothing.
fn writes(dodo: &Dodo) -> usize {
    dodo.count(|call| !call.route.starts_with("GET") && call.route.contains("/webhooks"))
}

async fn tiers(project: &Project) -> Value {
    project.db.column("select name from tiers order by rank").await
}

#[tokio::test]
async fn from_an_empty_project_to_a_paid_user() {
    let (dodo, port) = (Dodo::start().await, free_port().unwrap());
    let project = Project::on(Database::empty().await, &dodo.settings()).await;
    let arguments = format!("http://127.0.0.1:{port}/ --plan pdt_team=team --plan pdt_pro=pro --plan pdt_lifetime=pro");
    setup(&project, &arguments).await.failed_with("dodo-supabase schema --out supabase/migrations --single");
    project.db.run(&Ran::of(&["schema", "--single"], &[]).await.ok().stdout).await;
    until("PostgREST has the schema", async || project.get("/readyz", "a").await.status == 200).await;

    let planned = setup(&project, &format!("{arguments} --dry-run")).await.ok();
    assert!(
        planned.stderr.contains("Map Pro (pdt_pro, $19 a month) to the tier pro")
            && planned.stderr.contains("--plan pdt_credits=TIER"),
        "{}",
        planned.stderr
    );
    assert_eq!((planned.stdout.as_str(), writes(&dodo), project.db.count("plans").await), ("", 0, 0));

    let first = setup(&project, &arguments).await.ok();
    assert!(first.stderr.contains("Next step") && !first.stderr.contains("whsec_"), "{}", first.stderr);
    assert_eq!(tiers(&project).await, json!(["hobby", "paid", "pro", "team"]));
    let second = setup(&project, &arguments).await.ok();
    assert!(second.stderr.contains("set up already") && second.stdout == first.stdout && writes(&dodo) == 1);

    let secret = first.stdout.strip_prefix("DODO_PAYMENTS_WEBHOOK_KEY=").unwrap().trim();
    let _deployed = project.instance(&[("PORT", port.to_string()), ("DODO_PAYMENTS_WEBHOOK_KEY", secret.into())]).await;
    project.buy("a", json!({"product_id": "pdt_team"})).await;
    assert_eq!(project.tier("a").await, "team");
}

#[tokio::test]
async fn it_mends_an_endpoint_ranks_by_price_and_moves_no_product_unless_told() {
    let (project, dodo) = Project::with_dodo().await;
    let secret = crate::support::events::SECRET;
    dodo.put("webhooks", json!({"id": "ep", "url": format!("{URL}/webhook"), "secret": secret, "disabled": true, "filter_types": ["payout.success"]}));
    dodo.put("products", product("pdt_plus", "Plus", 30_000, Some("Year")));
    dodo.put("products", product("pdt_mini", "Mini", 500, Some("Month")));
    let ran = setup(&project, &format!("{URL}/webhook --plan pdt_plus=plus --plan pdt_mini=mini --plan pdt_pro=team"))
        .await
        .ok();
    assert!(ran.stderr.contains("still gives pro"), "{}", ran.stderr);
    assert_eq!(tiers(&project).await, json!(["hobby", "paid", "mini", "pro", "plus", "team"]));
    assert_eq!(project.db.value("select features from tiers where name = 'pro'").await, json!({"projects": 50}));
    let endpoint = dodo.get("webhooks", "ep");
    assert_eq!(
        json!([endpoint["disabled"], endpoint["filter_types"][0], endpoint["filter_types"].as_array().unwrap().len()]),
        json!([false, "payout.success", 26])
    );

    setup(&project, &format!("{URL} --plan pdt_pro=team --remap")).await.ok();
    assert_eq!(project.db.value("select tier from plans where product_id = 'pdt_pro'").await, "team");
}

#[tokio::test]
async fn it_ranks_by_this_runs_mappings_leaves_a_pack_alone_and_says_when_it_guesses() {
    let (project, dodo) = Project::with_dodo().await;
    dodo.put("products", product("pdt_max", "Max", 9900, Some("Month")));
    dodo.put("products", product("pdt_pack", "Credits", 900, None));
    project.db.run("delete from plans; insert into packs values ('pdt_pack', 'calls', 5)").await;
    let plans = "--plan pdt_pro=pro --plan pdt_team=team --plan pdt_max=max --plan pdt_pack=pro";
    let said = setup(&project, &format!("{URL} {plans}")).await.ok().stderr;
    assert!(
        said.contains("hobby < paid < pro < team < max.")
            && said.contains("is a credit pack")
            && !said.contains("guess"),
        "{said}"
    );
    assert_eq!(project.db.count("plans").await, 3);

    let said = setup(&project, &format!("{URL} --plan pdt_lifetime=founder --dry-run")).await.ok().stderr;
    assert!(said.contains("is a guess") && said.contains("for life, to past buyers too"), "{said}");
    setup(&project, &format!("{URL} --plan pdt_lifetime=Pro")).await.failed_with("but there is pro");
}

#[tokio::test]
async fn a_mistake_changes_nothing_and_names_its_cause() {
    let (project, dodo) = Project::with_dodo().await;
    setup(&project, "http://billing.example.com").await.failed_with("https");
    setup(&project, &format!("{URL} --plan pdt_typo=pro")).await.failed_with("Dodo has no product pdt_typo");
    setup(&project, &format!("{URL} --plan pdt_lifetime=a --plan pdt_lifetime=b")).await.failed_with("two tiers");
    dodo.fail(|call| call.route.starts_with("POST /webhooks").then_some(403));
    setup(&project, &format!("{URL} --plan pdt_lifetime=new")).await.failed_with("write access to webhooks");
    assert_eq!((dodo.all("webhooks").len(), project.db.count("tiers").await), (0, 4));
}

#[tokio::test]
async fn appended_to_a_file_without_a_last_line_break_the_secret_gets_a_line_of_its_own() {
    let ((project, _dodo), dir) = (Project::with_dodo().await, scratch());
    let path = dir.path().join("settings");
    fs::write(&path, "PORT=8000").unwrap();
    let mut command = tokio::process::Command::new(BINARY);
    command.args(["setup", "--url", URL]).env_clear().envs(project.settings.clone()).current_dir(&dir);
    command.stdout(File::options().append(true).open(&path).unwrap()).stderr(Stdio::null()).status().await.unwrap();
    let written = fs::read_to_string(path).unwrap();
    assert!(written.starts_with("PORT=8000\nDODO_PAYMENTS_WEBHOOK_KEY=whsec_"), "{written}");
}
