//! What an app's own calls to PostgREST pay for billing: a gated read, and a spend.

use chrono::Utc;
use comfy_table::Table;
use serde_json::json;

use crate::{
    load::{Measured, in_turns},
    random_id,
    stored::Stored,
    support::{http, stack::postgrest::sign_token, until},
    table,
};

const CONNECTIONS: usize = 8;
const REQUESTS: usize = 3000;
const USERS: usize = 400;

pub async fn measure(stored: &Stored, setting: impl Fn(&str) -> String) -> anyhow::Result<Table> {
    let users = Vec::from_iter((1..=USERS).map(Stored::user));
    let (veteran, newcomer) = (&users[0], &users[1]);
    stored.run(&include_str!("app.sql").replace(":veteran", &format!("'{veteran}'"))).await?;
    let (http, rest, key) = (http(), setting("POSTGREST_URL"), setting("SUPABASE_SECRET_KEY"));
    let expiry = Utc::now().timestamp() + 3600;
    let sign = |user| {
        sign_token(&setting("SUPABASE_JWT_SECRET"), &json!({"role": "authenticated", "sub": user, "exp": expiry}))
    };
    let tokens = users.iter().map(sign).collect::<anyhow::Result<Vec<_>>>()?;

    let read =
        |table: &str| http.get(format!("{rest}/{table}")).bearer_auth(&tokens[rand::random_range(0..USERS)]).build();
    let call = |function: &str, arguments| {
        http.post(format!("{rest}/rpc/{function}")).bearer_auth(&key).json(&arguments).build()
    };
    let spend =
        |user: &str| call("billing_spend", json!({"user_id": user, "meter": "calls", "amount": 1, "key": random_id()}));
    let anyone = || &users[rand::random_range(0..USERS)];
    let is_ready =
        async || http.execute(read("gated").unwrap()).await.unwrap().text().await.unwrap().contains("\"owner\":");
    until("PostgREST knows the app's tables", is_ready).await;

    let mut table = table(["The app's call", "A second", "Compared with", "A second", "Ratio"]);
    let mut add = |ours: &str, theirs: &str, (a, b, ratio): (Measured, Measured, f64)| {
        table.add_row([
            ours,
            &format!("{:.0}", a.per_second),
            theirs,
            &format!("{:.0}", b.per_second),
            &format!("{ratio:.2}"),
        ]);
        a.sent
    };
    add(
        "A read behind has_tier",
        "The same without",
        in_turns(&http, REQUESTS, CONNECTIONS, || read("gated"), || read("open")).await?,
    );
    add(
        "The same for a user without the tier",
        "The same without",
        in_turns(&http, REQUESTS, CONNECTIONS, || read("closed"), || read("open")).await?,
    );
    let plain = || call("take_credit", json!({"who": anyone()}));
    let busy =
        add("A spend", "One plain update", in_turns(&http, REQUESTS, CONNECTIONS, || spend(anyone()), plain).await?);
    let lone = in_turns(&http, REQUESTS / 10, 1, || spend(veteran), || spend(newcomer)).await?;
    let lone = add("A lone spend after 100,000", "A new user's", lone);

    // A refusal is a 200 too.
    let spent = stored.number("select count(*) - 100000 from ledger_entries").await?;
    anyhow::ensure!(spent as usize == busy + 2 * lone, "not every spend was taken");
    Ok(table)
}

/// Every stored subscription becomes a team's, whose one member is the user who had it.
pub async fn measure_teams(stored: &Stored, setting: impl Fn(&str) -> String) -> anyhow::Result<Table> {
    stored.run(include_str!("teams.sql")).await?;
    let (http, rest, expiry) = (http(), setting("POSTGREST_URL"), Utc::now().timestamp() + 3600);
    let sign = |_| {
        sign_token(
            &setting("SUPABASE_JWT_SECRET"),
            &json!({"role": "authenticated", "sub": stored.anyone(), "exp": expiry}),
        )
    };
    let tokens = (0..USERS).map(sign).collect::<anyhow::Result<Vec<_>>>()?;
    let read =
        |table: &str| http.get(format!("{rest}/{table}")).bearer_auth(&tokens[rand::random_range(0..USERS)]).build();
    let is_ready = async || {
        http.execute(read("paid_projects").unwrap()).await.unwrap().text().await.unwrap().contains("\"team_id\":")
    };
    until("PostgREST knows the app's tables", is_ready).await;

    let (gated, open, ratio) =
        in_turns(&http, REQUESTS, CONNECTIONS, || read("paid_projects"), || read("projects")).await?;
    let mut table = table(["Reads behind billing_teams_with_tier, a second", "Behind membership alone", "Ratio"]);
    table.add_row([format!("{:.0}", gated.per_second), format!("{:.0}", open.per_second), format!("{ratio:.2}")]);
    Ok(table)
}
