//! Tokens of third parties, of self-hosted Auth, and of Supabase's OAuth server.

use crate::{prelude::*, support::tokens::hs256};

const CLERK: &str = "https://clerk.example.com";

/// A null removes a claim.
fn claims(project: &Project, changes: Value) -> Value {
    let mut claims = project.claims("a");
    let fields = claims.as_object_mut().unwrap();
    fields.extend(changes.as_object().unwrap().clone());
    fields.retain(|_, value| !value.is_null());
    claims
}

#[tokio::test]
async fn only_a_third_party_may_leave_the_audience_out() {
    let project = Project::with(&[("SUPABASE_JWT_ISSUER", CLERK.into())]).await;
    let strict = project.instance(&[("SUPABASE_JWT_AUDIENCE", "my-app".into())]).await;
    for (service, aud, status) in [
        (&project.service, Value::Null, 200),
        (&project.service, json!("another-app"), 401),
        (&strict, Value::Null, 401),
        (&strict, json!("my-app"), 200),
    ] {
        let token = project.key.sign(&claims(&project, json!({"iss": CLERK, "aud": aud, "client_id": "theirs"})));
        assert_eq!(send(service.get("/me/payments").bearer_auth(token)).await.status, status, "{aud}");
    }
}

#[tokio::test]
async fn only_the_projects_own_secret_may_leave_the_issuer_out() {
    let project = Project::start().await;
    let (unnamed, bare) = (claims(&project, json!({"iss": null})), claims(&project, json!({"iss": null, "aud": null})));
    for (token, status) in [(hs256(&unnamed), 200), (project.key.sign(&unnamed), 401), (hs256(&bare), 401)] {
        assert_eq!(send(project.service.get("/me/subscription").bearer_auth(token)).await.status, status);
    }
}

#[tokio::test]
async fn a_refusal_names_the_claim_is_counted_and_is_logged_sparingly() {
    let project = Project::with(&[("METRICS_PORT", "0".into())]).await;
    for (claim, value) in itertools::iproduct!(["iss", "aud", "role", "sub", "exp"], [Value::Null, json!(true)]) {
        let token = project.key.sign(&claims(&project, json!({claim: value})));
        let reply = send(project.service.get("/me/subscription").bearer_auth(token)).await;
        assert!(reply.status == 401 && reply.message().contains(&format!("`{claim}`")), "{claim} {reply:?}");
    }
    assert!(project.service.metrics().await.contains(r#"dodo_token_refusals_total{cause="aud"} 2"#));
    let lines = project.service.logged("token refused");
    assert_eq!(lines.len(), 5);
    assert_eq!(lines[0]["expected"], format!("{}/auth/v1 (SUPABASE_JWT_ISSUER)", project.gateway.url));
}

#[tokio::test]
async fn an_oauth_client_reads_the_tier_and_no_more_unless_it_is_listed() {
    let project = Project::with(&[("OAUTH_CLIENT_IDS", "ours, 'also-ours'".into())]).await;
    let token = |client| project.key.sign(&claims(&project, json!({"client_id": client})));
    let paths = crate::support::service::SPEC["paths"].as_object().unwrap();
    for (path, route) in paths.iter().filter(|(path, _)| path.starts_with("/me/")) {
        let call = async |client| {
            let order = json!({"product_id": "pdt_pro", "email": "a@example.com"});
            let request = if route["get"].is_null() {
                project.service.post(path).json(&order)
            } else {
                project.service.get(path)
            };
            send(request.bearer_auth(token(client))).await
        };
        let is_open = ["/me/subscription", "/me/usage"].contains(&path.as_str());
        assert_eq!(
            call("theirs").await.error(),
            if is_open { (200, "") } else { (403, "client_not_allowed") },
            "{path}"
        );
        assert_ne!(call("also-ours").await.status, 403, "{path}");
    }
}

#[tokio::test]
async fn nothing_in_a_users_own_metadata_fails_their_token() {
    let (project, dodo) = Project::with_dodo().await;
    let marker = "$serde_json::private::RawValue";
    for metadata in [json!({marker: "x", "full_name": "Ada"}), json!({"name": {marker: "x"}}), json!([1])] {
        let token = project.key.sign(&claims(&project, json!({"user_metadata": metadata})));
        send(project.service.post("/me/checkout").bearer_auth(token).json(&json!({"product_id": "pdt_pro"})))
            .await
            .ok();
    }
    assert_eq!(dodo.all("customers")[0]["name"], "Ada");
}
