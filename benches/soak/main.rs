//! The promise at scale, under faults. `docs/performance.md` has the method and the result.

mod notices;
mod plan;
#[path = "../../tests/support/mod.rs"]
mod support;

use std::{
    cell::{Cell, RefCell},
    collections::BTreeSet,
    path::Path,
    time::{Duration, Instant},
};

use anyhow::ensure;
use clap::Parser;
use futures_util::{StreamExt, stream};
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use plan::{Expected, Job};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use serde_json::json;
use support::{
    database::{Database, PROJECT_DIR, cluster, scratch},
    gateway::Fault,
    history::histories,
    project::Project,
    service::Service,
    stack::postgres::SUPABASE_ROLES,
    tokens::api_key,
};
use tokio::time::sleep;

const CONNECTIONS: usize = 256;
const USERS_A_WAVE: usize = 5000;
/// Of the service's calls to the database, and of the replies to spends.
const LOST: f64 = 0.02;
/// In deliveries answered 200.
const KILL_EVERY: usize = 20_000;
const CRASH_EVERY: usize = 150_000;
const MAX_TRIES: usize = 2000;

#[derive(Parser)]
struct Args {
    /// At least this many, repeats included
    #[arg(long, default_value_t = 1_000_000)]
    deliveries: usize,
    /// Decides the events and their order. When a fault strikes is up to the machine
    #[arg(long, default_value_t = 1)]
    seed: u64,
    #[arg(long, hide = true)]
    bench: bool,
}

struct Soak {
    project: Project,
    instances: RefCell<[Service; 2]>,
    /// The id of each delivery that was answered 200.
    acknowledged: RefCell<Vec<String>>,
    calls: Cell<usize>,
    retries: Cell<usize>,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    if !std::env::args().any(|arg| arg == "--bench") {
        return Ok(());
    }
    let (args, dir, started) = (Args::parse(), scratch(), Instant::now());
    let cluster = cluster(dir.path(), &["max_wal_size=256MB"]);
    let mut postgres = cluster.start(SUPABASE_ROLES, None).await?;
    let db = Database::create(&postgres.address, "app", "template0").await;
    db.push(Path::new(PROJECT_DIR)).map_err(anyhow::Error::msg)?;
    db.add_plans().await;
    db.run(plan::PACK).await;

    let app = notices::unreliable_app(args.seed).await;
    let mut project = Project::on(db, &app.settings()).await;
    project.service.process.stop();
    project.gateway.state().is_forgetful = true;
    let mut luck = StdRng::seed_from_u64(args.seed);
    project.gateway.fail(move |_| {
        luck.random_bool(LOST).then(|| if luck.random() { Fault::LostBefore } else { Fault::LostAfter })
    });
    let instances = RefCell::new([project.instance(&[]).await, project.instance(&[]).await]);
    let mut soak =
        Soak { project, instances, acknowledged: RefCell::default(), calls: Cell::new(0), retries: Cell::new(0) };

    let (mut expected, is_done, answered) = (Vec::new(), Cell::new(false), || soak.acknowledged.borrow().len());
    let work = async {
        let (mut histories, mut rng) = (histories(args.seed), StdRng::seed_from_u64(args.seed));
        while answered() < args.deliveries {
            let wave = plan::wave(histories.by_ref().take(USERS_A_WAVE), &mut rng, &mut expected);
            for jobs in [wave.credits, wave.jobs] {
                stream::iter(jobs)
                    .enumerate()
                    .for_each_concurrent(CONNECTIONS, |(n, job)| soak.see_through(n, job))
                    .await;
            }
            eprintln!("{} deliveries after {:.0?}", answered(), started.elapsed());
        }
        is_done.set(true);
    };
    let trouble = async {
        let (mut kills, mut crashes) = (0, 0);
        while !is_done.get() {
            if answered() / KILL_EVERY > kills {
                let successor = soak.project.instance(&[]).await;
                soak.instances.borrow()[kills % 2].signal(Signal::SIGKILL);
                soak.instances.borrow_mut()[kills % 2] = successor;
                kills += 1;
            }
            if answered() / CRASH_EVERY > crashes {
                // Every process quits at once, with no checkpoint, and the next start recovers from the WAL.
                kill(Pid::from_raw(postgres.process.child.id() as i32), Signal::SIGQUIT)?;
                support::until("Postgres is down", async || postgres.process.has_exited()).await;
                postgres = cluster.start(SUPABASE_ROLES, Some(postgres.address.port)).await?;
                crashes += 1;
            }
            sleep(Duration::from_millis(50)).await;
        }
        anyhow::Ok((kills, crashes))
    };
    let (kills, crashes) = tokio::join!(work, trouble).1?;

    soak.project.db.client = soak.project.db.connect("postgres").await;
    let mut tiers = Vec::from_iter(expected.iter().map(|it| (it.user.clone(), it.tier)));
    tiers.extend(notices::let_gifts_run_out_unseen(&soak.project.db, soak.instances.into_inner()).await);
    let _successors = [soak.project.instance(&[]).await, soak.project.instance(&[]).await];
    let changes = notices::check(&soak.project.db, &app, &tiers).await?;
    let acknowledged = soak.acknowledged.take();
    let events = check(&soak.project.db, &acknowledged, &expected).await?;
    println!(
        "{} deliveries of {events} events and {} ledger calls for {} users, in {:.0?}.\n\
         {kills} instances killed, {crashes} crashes of Postgres, {} requests sent again.\n\
         {changes} changes went to the app in {} calls.\n\
         Every 200 is stored, and every tier, balance, account and last notice is the model's.",
        acknowledged.len(),
        soak.calls.get(),
        expected.len(),
        started.elapsed(),
        soak.retries.get(),
        app.state().calls.len(),
    );
    Ok(())
}

impl Soak {
    /// Tries again as Dodo would, or as an app would with the same key, and never after a 200.
    async fn see_through(&self, n: usize, job: Job) {
        for attempt in n..n + MAX_TRIES {
            let request = match &job {
                Job::Deliver(event) => self.instances.borrow()[attempt % 2].delivery(event),
                Job::Call(function, arguments) => {
                    let request = self.project.rest(reqwest::Method::POST, &format!("/rpc/{function}"), None);
                    request.bearer_auth(api_key("service_role")).json(arguments)
                }
            };
            let reply = async { request.send().await?.error_for_status()?.text().await }.await;
            match (reply, &job) {
                (Ok(_), Job::Deliver(event)) => return self.acknowledged.borrow_mut().push(event.id.clone()),
                (Ok(reply), Job::Call(..)) if !rand::random_bool(LOST) => {
                    assert!(reply.contains(r#""ok": true"#), "{reply}");
                    return self.calls.update(|calls| calls + 1);
                }
                (Err(error), Job::Deliver(_)) => assert!(error.status().is_none_or(|status| status == 503), "{error}"),
                _ => {}
            }
            self.retries.update(|retries| retries + 1);
            sleep(Duration::from_millis(100)).await;
        }
        panic!("a request failed {MAX_TRIES} times");
    }
}

/// Returns the number of distinct events.
async fn check(db: &Database, acknowledged: &[String], expected: &[Expected]) -> anyhow::Result<usize> {
    let ids = Vec::from_iter(BTreeSet::from_iter(acknowledged));
    let stored = "select count(*) from unnest($1::text[]) id join webhook_events on webhook_id = id.id and processed";
    let stored: i64 = db.client.query_one(stored, &[&ids]).await?.get(0);
    ensure!(stored as usize == ids.len(), "{} events were answered 200, and {stored} are stored", ids.len());

    let ends = "select json_build_array(a.tier, u.current_subscription_id, b.remaining)::text
        from unnest($1::text[]) with ordinality asked (user_id, place)
        join billing_access($1) a using (user_id) join billing_usage($1) b using (user_id)
        join users u on u.supabase_user_id = user_id order by place";
    for some in expected.chunks(1000) {
        let rows = db.client.query(ends, &[&Vec::from_iter(some.iter().map(|it| &it.user))]).await?;
        ensure!(rows.len() == some.len(), "a user is missing");
        for (row, Expected { user, tier, current_subscription, balance }) in rows.iter().zip(some) {
            let (found, model) =
                (serde_json::from_str::<serde_json::Value>(row.get(0))?, json!([tier, current_subscription, balance]));
            ensure!(found == model, "{user} has {found}, and the model says {model}");
        }
    }
    Ok(ids.len())
}
