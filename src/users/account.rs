//! What a user has. Concurrent reads share one query, and nothing is cached.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
    time::{Duration, Instant},
};

use serde::de::DeserializeOwned;
use serde_json::value::RawValue;

use super::actor::Actor;
use crate::{
    auth::User,
    limits::{
        batch::{Batcher, LONGEST_WAIT, Limits, Unserved},
        fair_queue::FairQueue,
    },
    store::{self, Store, StoreError, accounts::Access, isolate::isolate, ledger::Usage},
    telemetry::metrics::METRICS,
};

#[derive(Debug, thiserror::Error)]
pub enum Unavailable {
    #[error(transparent)]
    Queue(#[from] Unserved),
    #[error(transparent)]
    Store(#[from] StoreError),
}

pub struct Accounts {
    access: Batcher<String, store::Result<Vec<Arc<Access>>>>,
    usage: Batcher<String, store::Result<Vec<Usage>>>,
    /// Pages of history cannot share a query.
    history: FairQueue,
    /// A queue of its own, so that a view of the app's that hangs holds up no personal request.
    memberships: FairQueue,
    store: Store,
    catalog: Batcher<(), store::Result<Arc<RawValue>>>,
    readiness: Batcher<(), store::Result<()>>,
}

impl Accounts {
    pub fn new(store: &Store) -> Self {
        let limits = |name| Limits {
            name,
            queue: 4096,
            // PostgREST cuts a reply short at 1,000 rows, without a word.
            items: 500,
            bytes: 1 << 18,
            size: String::len,
            lanes: 4,
            overlap_at: 32,
            overlap_after: Duration::from_millis(20),
        };
        let (reader, meter_reader) = (store.clone(), store.clone());
        Self {
            access: Batcher::spawn(limits("reads"), move |users| {
                let store = reader.clone();
                for_each(users, move |ids| access_of_all(store.clone(), ids), |row| &row.user_id)
            }),
            usage: Batcher::spawn(limits("usage"), move |users| {
                let store = meter_reader.clone();
                for_each(users, move |ids| store.clone().usage(ids), |row| &row.user_id)
            }),
            history: FairQueue::new(4, 2),
            memberships: FairQueue::new(4, 2),
            store: store.clone(),
            // These two need no token, so sharing also caps what a stranger can ask of the database.
            catalog: shared("plans", store, |store| async move { store.catalog_to_show().await.map(Arc::from) }),
            readiness: shared("readiness", store, |store| async move { store.check_ready().await }),
        }
    }

    pub async fn access(&self, owner_id: String) -> Result<Access, Unavailable> {
        let started = Instant::now();
        let access = self.access.submit(owner_id).await;
        METRICS.read(started.elapsed());
        // A missing row never reads as the free tier.
        Ok(Arc::unwrap_or_clone(access??.pop().ok_or_else(StoreError::no_settings)?))
    }

    pub async fn usage(&self, owner_id: String) -> Result<Vec<Usage>, Unavailable> {
        Ok(self.usage.submit(owner_id).await??)
    }

    pub async fn history<T>(
        &self,
        user: &User,
        query: impl AsyncFnOnce(&Store) -> store::Result<T>,
    ) -> Result<T, Unavailable> {
        let _pass = self.history.enter(&user.id).await?;
        Ok(query(&self.store.within(LONGEST_WAIT)).await?)
    }

    /// Asked at each request, so that a removed member loses access at once. `None` if the caller is no member.
    pub async fn actor(&self, caller: Arc<User>, team_id: Option<&str>) -> Result<Option<Actor>, Unavailable> {
        let Some(team_id) = team_id else { return Ok(Some(Actor::alone(caller))) };
        // Postgres has no text with a NUL, and no team has such a long id.
        if team_id.contains('\0') || team_id.len() > 1000 {
            return Ok(None);
        }
        let _pass = self.memberships.enter(&caller.id).await?;
        let membership = self.store.within(LONGEST_WAIT).membership(team_id, &caller.id).await?;
        Ok(membership.map(|membership| Actor::for_team(caller, team_id, membership)))
    }

    pub async fn catalog<T: DeserializeOwned>(&self) -> Result<T, Unavailable> {
        Ok(store::parse(self.catalog.submit(()).await??.get().as_bytes())?)
    }

    pub async fn check_ready(&self) -> Result<(), Unavailable> {
        Ok(self.readiness.submit(()).await??)
    }
}

fn shared<Out, Query>(name: &'static str, store: &Store, query: fn(Store) -> Query) -> Batcher<(), Out>
where
    Out: Clone + Send + 'static,
    Query: Future<Output = Out> + Send + 'static,
{
    let store = store.clone();
    Batcher::spawn(Limits::shared_query(name), move |callers| {
        let answer = query(store.clone());
        async move { vec![answer.await; callers.len()] }
    })
}

/// Asks once for each distinct user. One whose rows break the query fails alone.
async fn for_each<Row: Clone, Rows: Future<Output = store::Result<Vec<Row>>>>(
    users: Vec<String>,
    query: impl Fn(Vec<String>) -> Rows,
    user_of: fn(&Row) -> &str,
) -> Vec<store::Result<Vec<Row>>> {
    let ids = Vec::from_iter(users.iter().map(String::as_str).collect::<BTreeSet<_>>());
    let outcome = isolate(&ids, |part| query(part.iter().map(|id| id.to_string()).collect())).await;
    let mut found: HashMap<_, _> =
        ids.iter().zip(outcome.results).map(|(id, result)| (*id, result.map(|()| Vec::new()))).collect();
    for row in outcome.returned {
        if let Some(Ok(rows)) = found.get_mut(user_of(&row)) {
            rows.push(row);
        }
    }
    users.iter().map(|user| found[user.as_str()].clone()).collect()
}

/// One pass, unless the project lowered its row cap.
async fn access_of_all(store: Store, mut missing: Vec<String>) -> store::Result<Vec<Arc<Access>>> {
    let mut found = Vec::new();
    loop {
        let rows = store.access(&missing).await?;
        let is_complete = rows.is_empty() || rows.len() >= missing.len();
        if !is_complete {
            missing.retain(|id| rows.iter().all(|row| row.user_id != *id));
        }
        found.extend(rows.into_iter().map(Arc::new));
        if is_complete {
            return Ok(found);
        }
    }
}
