//! Random requests and changes of membership. Nobody outside a team reads or changes anything of it.

use proptest::{prelude::*, sample::select};
use reqwest::Method;

use crate::{
    prelude::*,
    support::{draw, teams::with_team},
};

const FOR_MEMBERS: [&str; 3] = ["subscription", "usage", "offers"];
const READS: [&str; 3] = ["subscriptions", "payments", "payments/{payment}/invoice"];
const WRITES: [&str; 9] = [
    "checkout",
    "portal",
    "billing-email",
    "subscription/refresh",
    "subscription/cancel",
    "subscription/resume",
    "subscription/preview",
    "subscription/change",
    "subscription/payment-method",
];

#[tokio::test]
async fn nobody_outside_a_team_reads_or_changes_anything_of_it() {
    let (project, dodo) = with_team().await;
    project.buy_for_team("boss", json!({"product_id": "pdt_team", "quantity": 9})).await;
    let paid = dodo.all("payments").remove(0);
    let secrets = [&paid["payment_id"], &paid["subscription_id"], &paid["customer"]["customer_id"]]
        .map(|id| id.as_str().unwrap());
    let at_dodo = || {
        json!([dodo.get("subscriptions", secrets[1]), dodo.get("customers", secrets[2]), dodo.all("payments").len()])
    };

    let routes = [&FOR_MEMBERS[..], &READS, &WRITES].concat();
    let (callers, teams) = (
        vec!["boss", "42", "other", "TEAM:42"],
        vec![None, Some("42"), Some("42"), Some("7"), Some(""), Some("42%00")],
    );
    let step = (select(callers), prop::option::of(any::<bool>()), select(teams), select(routes), 10..20);
    let mut refused = 0;
    for (caller, role, team, route, seats) in draw(26, step).take(300) {
        // Everyone manages the team 7.
        project
            .db
            .run(&format!(
                "delete from members where user_id = '{caller}'; insert into members values ('7', '{caller}', true)"
            ))
            .await;
        if let Some(can_manage) = role {
            project.db.run(&format!("insert into members values ('42', '{caller}', {can_manage})")).await;
        }
        let path = format!(
            "/me/{}{}",
            route.replace("{payment}", secrets[0]),
            team.map_or(String::new(), |team| format!("?team={team}"))
        );
        let body = json!({"subscription_id": secrets[1], "product_id": "pdt_team", "quantity": seats, "email": "new@example.com"});
        let request =
            if WRITES.contains(&route) { project.service.post(&path).json(&body) } else { project.service.get(&path) };
        let before = at_dodo();
        let reply = request.bearer_auth(project.token(caller)).send().await.unwrap();
        let (status, text) = (reply.status().as_u16(), reply.text().await.unwrap());
        let case = format!("{caller} as {role:?}: {path} gave {status} {text}");

        match (team, role) {
            (Some("42"), Some(true)) => assert!(status != 403 && !text.contains("unknown_team"), "{case}"),
            (Some("42"), Some(false)) if FOR_MEMBERS.contains(&route) => {
                assert!(
                    status == 200
                        && ["buy", "upgrade", "downgrade", "resume"]
                            .iter()
                            .all(|it| !text.contains(&format!(":\"{it}\""))),
                    "{case}"
                );
            }
            _ => {
                assert!(secrets.iter().all(|secret| !text.contains(secret)) && at_dodo() == before, "{case}");
                let code = match team {
                    Some("42") if role.is_some() => "not_manager",
                    None | Some("7") => "",
                    _ => "unknown_team",
                };
                assert!(text.contains(code), "{case}");
                refused += 1;
            }
        }
        let teams = send(project.rest(Method::GET, "/rpc/billing_teams_with_tier?tier=pro", Some(caller))).await.ok();
        assert_eq!(teams, json!(Vec::from_iter(role.map(|_| "42"))), "{case}");
    }
    assert!(refused > 200);
    for table in ["subscriptions", "payments", "customers", "users", "billing_accounts", "billing_team_members"] {
        let rows = project.rest(Method::GET, &format!("/{table}"), Some("member")).send().await.unwrap();
        let rows: Value = rows.json().await.unwrap();
        assert!(rows.as_array().is_none_or(Vec::is_empty), "{table}: {rows}");
    }
}
