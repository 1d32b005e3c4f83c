//! The soak's app, and what it must have heard by the end.

use std::{
    collections::{HashMap, HashSet},
    time::Duration,
};

use anyhow::ensure;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use tokio::time::sleep;

use crate::support::{
    app::{Answer, App},
    database::Database,
    service::Service,
};

const REFUSED: f64 = 0.03;
const GIFTS: usize = 1000;

pub async fn unreliable_app(seed: u64) -> App {
    let mut luck = StdRng::seed_from_u64(seed);
    App::start(move |_| Answer::Status(if luck.random_bool(REFUSED) { 500 } else { 200 })).await
}

/// Gifts that the app has heard of end while no instance runs. Returns their users, with the tier that is left.
pub async fn let_gifts_run_out_unseen(db: &Database, instances: [Service; 2]) -> Vec<(String, &'static str)> {
    let gifts = format!(
        "insert into manual_grants (user_id, tier, ends_at) select 'gift' || n, 'team', now() + interval '30 seconds' from generate_series(1, {GIFTS}) n"
    );
    until_quiet(db).await;
    db.run(&gifts).await;
    while db.count("billing_accounts where user_id like 'gift%'").await < GIFTS as i64 {
        sleep(Duration::from_millis(200)).await;
    }
    drop(instances);
    sleep(Duration::from_secs(31)).await;
    (1..=GIFTS).map(|n| (format!("gift{n}"), "hobby")).collect()
}

async fn until_quiet(db: &Database) {
    let busy = "(select from dodo_internal.reviews where due_at <= now() or error_message is not null
        union all select from billing_changes where next_attempt_at is not null) busy";
    while let left @ 1.. = db.count(busy).await {
        eprintln!("{left} reviews and notices are left");
        sleep(Duration::from_secs(10)).await;
    }
}

/// Returns the number of changes.
pub async fn check(db: &Database, app: &App, tiers: &[(String, &str)]) -> anyhow::Result<i64> {
    until_quiet(db).await;
    let recorded = db.count("billing_changes").await;
    let rows = db.client.query("select user_id, tier from billing_accounts", &[]).await?;
    let accounts: HashMap<&str, &str> = rows.iter().map(|row| (row.get(0), row.get(1))).collect();

    let state = app.state();
    let (mut ids, mut last_told) = (HashSet::new(), HashMap::new());
    for (id, notice, _) in state.calls.iter().filter(|(.., is_taken)| *is_taken) {
        ids.insert(id);
        last_told.insert(notice["data"]["user_id"].as_str(), notice["data"]["after"]["tier"].as_str());
    }
    ensure!(ids.len() as i64 == recorded, "{recorded} changes were recorded, and the app took {}", ids.len());
    for (user, tier) in tiers {
        let found = [accounts.get(user.as_str()).copied(), last_told.get(&Some(user.as_str())).copied().flatten()];
        ensure!(
            found.iter().all(|found| found.unwrap_or("hobby") == *tier),
            "{user} has {found:?}, and the model says {tier}"
        );
    }
    Ok(recorded)
}
