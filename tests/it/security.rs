//! Tokens, the keys behind them, CORS, and what PostgREST shows to whom.

use chrono::Utc;
use reqwest::Method;

use crate::{
    prelude::*,
    support::{
        stack::postgrest::sign_token,
        tokens::{SECRET_KEY, SigningKey, api_key, hs256, unsigned},
    },
};

async fn read(project: &Project, token: &str) -> Reply {
    send(project.service.get("/me/subscription").bearer_auth(token)).await
}

#[tokio::test]
async fn es256_rs256_and_hs256_tokens_are_taken() {
    let project = Project::start().await;
    let rsa = SigningKey::rs256("rsa");
    project.gateway.state().jwks.as_mut().unwrap().extend([json!({"kty": "OKP", "kid": "odd"}), rsa.jwk()]);
    let mut claims = project.claims("auth0|not-a-uuid");
    claims["aud"] = json!(["other", "authenticated"]);
    for token in [project.key.sign(&claims), rsa.sign(&claims), hs256(&claims)] {
        assert_eq!(read(&project, &token).await.ok()["user_id"], "auth0|not-a-uuid");
    }

    let without_secret = project.instance(&[("SUPABASE_JWT_SECRET", "".into())]).await;
    assert_eq!(send(without_secret.get("/me/subscription").bearer_auth(hs256(&claims))).await.status, 401);
}

#[tokio::test]
async fn any_other_token_gets_401() {
    let project = Project::start().await;
    let good = project.claims("a");
    let mut tokens = vec![
        "garbage".to_owned(),
        api_key("anon"),
        api_key("service_role"),
        SECRET_KEY.into(),
        unsigned(&json!({"alg": "none"}), &good) + ".",
        unsigned(&json!({"alg": "ES256", "kid": "first"}), &good) + ".",
        SigningKey::es256("first").sign(&good),
        SigningKey::es256("another project's").sign(&good),
        sign_token("another project's secret", &good).unwrap(),
    ];
    let now = Utc::now().timestamp();
    for (claim, value) in [
        ("exp", json!(now - 1)),
        ("nbf", json!(now + HOUR)),
        ("iss", json!("https://other.example.com/auth/v1")),
        ("aud", json!("another-client")),
        ("role", json!("service_role")),
        ("sub", json!("")),
    ] {
        let mut claims = good.clone();
        claims[claim] = value;
        tokens.extend([project.key.sign(&claims), hs256(&claims)]);
    }
    for claim in ["exp", "iss", "aud", "sub", "role"] {
        let mut claims = good.clone();
        claims.as_object_mut().unwrap().remove(claim);
        tokens.push(project.key.sign(&claims));
        tokens.extend((claim != "iss").then(|| hs256(&claims)));
    }

    for token in tokens {
        assert_eq!(read(&project, &token).await.error(), (401, "invalid_token"), "{token}");
    }
    let reply = send(project.service.get("/me/subscription")).await;
    assert_eq!(
        (reply.error(), reply.headers["www-authenticate"].to_str().unwrap()),
        ((401, "invalid_token"), "Bearer")
    );
}

#[tokio::test]
async fn a_remembered_token_still_expires() {
    let project = Project::start().await;
    let (mut claims, mut status) = (project.claims("a"), 0);
    // Again if a slow machine let it expire before its first use.
    while status != 200 {
        claims["exp"] = (Utc::now().timestamp() + 2).into();
        let token = project.key.sign(&claims);
        status = read(&project, &token).await.status;
        until("it is refused", async || read(&project, &token).await.status == 401).await;
    }
    assert!(Utc::now().timestamp() >= claims["exp"].as_i64().unwrap());
}

#[tokio::test]
async fn keys_are_cached_refetched_sparingly_and_outlast_an_outage() {
    let project = Project::start().await;
    join_all((0..10).map(async |n| project.account(&format!("user{n}")).await)).await;
    assert_eq!(project.gateway.state().jwks_fetches, 1);

    let rotated = SigningKey::es256("second");
    project.gateway.state().jwks.as_mut().unwrap().push(rotated.jwk());
    read(&project, &rotated.sign(&project.claims("a"))).await.ok();

    project.gateway.state().jwks = None;
    for n in 0..50 {
        assert_ne!(
            read(&project, &SigningKey::es256(&format!("unknown{n}")).sign(&project.claims("a"))).await.status,
            200
        );
    }
    assert!(project.gateway.state().jwks_fetches < 10);
    project.account("new during the outage").await;

    let cold = project.instance(&[]).await;
    assert_eq!(
        send(cold.get("/me/subscription").bearer_auth(project.token("a"))).await.error(),
        (503, "keys_unavailable")
    );
}

#[tokio::test]
async fn browsers_may_call_from_allowed_origins_and_read_errors() {
    let project = Project::start().await;
    let strict = project.instance(&[("CORS_ORIGINS", "https://app.example.com/".into())]).await;
    for (service, origin) in [(&project.service, "https://any.example.org"), (&strict, "https://app.example.com")] {
        let preflight = service.http.request(Method::OPTIONS, format!("{}/me/subscription", service.url));
        let preflight = preflight
            .header("access-control-request-method", "GET")
            .header("access-control-request-headers", "authorization");
        let allowed = send(preflight.header("origin", origin)).await;
        assert_eq!(
            [&allowed.headers["access-control-allow-origin"], &allowed.headers["access-control-allow-headers"]],
            [origin, "authorization"]
        );

        let refused = send(service.get("/me/subscription").header("origin", origin)).await;
        assert_eq!((refused.status, refused.headers["access-control-allow-origin"].to_str().unwrap()), (401, origin));
    }
    for origin in ["https://app.example.com.evil.example", "https://é.example"] {
        let reply = send(strict.get("/plans").header("origin", origin.as_bytes())).await;
        assert_eq!(reply.error(), (403, "origin_not_allowed"));
        assert!(!reply.headers.contains_key("access-control-allow-origin"));
    }
}

#[tokio::test]
async fn through_postgrest_a_user_reads_their_own_rows_and_nobody_writes() {
    let project = Project::start().await;
    project.db.link("a", "cus_a").await;
    project.apply([Event::subscription("active", "a"), Event::payment("succeeded", "a")]).await;
    project.apply([Event::refund("succeeded", "a"), Event::dispute("opened", "a")]).await;
    project
        .db
        .run("insert into allowances values ('pro', 'calls', 5); insert into packs values ('pdt_pack', 'calls', 5)")
        .await;
    project
        .apply([Event::payment("succeeded", "a").at(-1).with(json!({"product_cart": [{"product_id": "pdt_pack"}]}))])
        .await;
    project.db.run("select billing_spend('a', 'calls', 1, 'k'); insert into manual_grants values ('a', 'pro')").await;
    crate::changes::settled(&project.db).await;
    let rows = async |name: &str, user| {
        let reply = project.rest(Method::GET, &format!("/{name}"), user).send().await.unwrap();
        reply.json::<Value>().await.unwrap().as_array().map_or(0, Vec::len)
    };

    let own = [
        "users",
        "customers",
        "subscriptions",
        "payments",
        "refunds",
        "disputes",
        "ledger_entries",
        "pack_grants",
        "billing_accounts",
    ];
    let relations = project.db.rows("select table_name, min(column_name) as a_column from information_schema.columns where table_schema = 'public' group by 1").await;
    for relation in relations.as_array().unwrap() {
        let (name, column) = (relation["table_name"].as_str().unwrap(), relation["a_column"].as_str().unwrap());
        let public = if matches!(name, "tiers" | "plans" | "allowances" | "packs") {
            project.db.count(name).await as usize
        } else {
            0
        };
        assert_eq!([rows(name, None).await, rows(name, Some("b")).await], [public; 2], "{name}");
        assert_eq!(rows(name, Some("a")).await, public + usize::from(own.contains(&name)), "{name}");

        for (method, user) in
            itertools::iproduct!([Method::POST, Method::PATCH, Method::DELETE], [None, Some("a"), Some("b")])
        {
            let write = project.rest(method.clone(), &format!("/{name}"), user).json(&json!({column: null}));
            assert!(!write.send().await.unwrap().status().is_success(), "{method} {name} {user:?}");
        }
    }
    let functions = "select proname, coalesce(proargnames[1:pronargs], '{}') as arguments from pg_proc
        where pronamespace = 'public'::regnamespace and proname not in ('has_tier', 'billing_teams_with_tier')";
    for (function, user) in
        itertools::iproduct!(project.db.rows(functions).await.as_array().unwrap(), [None, Some("a")])
    {
        let nulls = function["arguments"].as_array().unwrap().iter().map(|name| (name.as_str().unwrap(), Value::Null));
        let call = project.rest(Method::POST, &format!("/rpc/{}", function["proname"].as_str().unwrap()), user);
        let reply: Value = call.json(&Value::from_iter(nulls)).send().await.unwrap().json().await.unwrap();
        assert_eq!(reply["code"], "42501", "{function}");
    }
}
