//! What a user has. Concurrent reads share one query, and nothing is cached.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
    time::{Duration, Instant},
};

use serde::de::DeserializeOwned;
use serde_json::value::RawValue;

use crate::{
    auth::User,
    batch::{Batcher, Limits, Unserved},
    metrics::METRICS,
    store::{self, Store, StoreError, accounts::Access, ledger::Usage},
};

#[derive(Debug, thiserror::Error)]
pub enum Unavailable {
    #[error(transparent)]
    Queue(#[from] Unserved),
    #[error(transparent)]
    Store(#[from] StoreError),
}

pub struct Accounts {
    access: Batcher<Arc<User>, store::Result<Arc<Access>>>,
    usage: Batcher<Arc<User>, store::Result<Vec<Usage>>>,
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
            size: |user: &Arc<User>| user.id.len(),
            lanes: 4,
            overlap_at: 32,
            overlap_after: Duration::from_millis(20),
        };
        let (reader, meter_reader) = (store.clone(), store.clone());
        Self {
            access: Batcher::spawn(limits("reads"), move |users| look_up(reader.clone(), users)),
            usage: Batcher::spawn(limits("usage"), move |users| look_up_usage(meter_reader.clone(), users)),
            // These two need no token, so sharing also caps what a stranger can ask of the database.
            catalog: shared(
                "plans",
                store,
                |store| async move { store.catalog::<Box<RawValue>>().await.map(Arc::from) },
            ),
            readiness: shared("readiness", store, |store| async move { store.check_ready().await }),
        }
    }

    pub async fn access(&self, user: Arc<User>) -> Result<Access, Unavailable> {
        let started = Instant::now();
        let access = self.access.submit(user).await;
        METRICS.read(started.elapsed());
        Ok(Arc::unwrap_or_clone(access??))
    }

    pub async fn usage(&self, user: Arc<User>) -> Result<Vec<Usage>, Unavailable> {
        Ok(self.usage.submit(user).await??)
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

async fn look_up(store: Store, users: Vec<Arc<User>>) -> Vec<store::Result<Arc<Access>>> {
    let mut missing = Vec::from_iter(users.iter().map(|user| user.id.as_str()).collect::<BTreeSet<_>>());
    let mut found: HashMap<String, Arc<Access>> = HashMap::with_capacity(missing.len());
    // One pass, unless the project lowered its row cap. A missing row never reads as the free tier.
    while !missing.is_empty() {
        match store.access(&missing).await {
            Ok(rows) => found.extend(rows.into_iter().map(|row| (row.user_id.clone(), Arc::new(row)))),
            Err(error) => return vec![Err(error); users.len()],
        }
        let asked = missing.len();
        missing.retain(|id| !found.contains_key(*id));
        if missing.len() == asked {
            break;
        }
    }
    users.iter().map(|user| found.get(&user.id).cloned().ok_or_else(StoreError::no_settings)).collect()
}

async fn look_up_usage(store: Store, users: Vec<Arc<User>>) -> Vec<store::Result<Vec<Usage>>> {
    let rows = store.usage(&Vec::from_iter(users.iter().map(|user| user.id.as_str()))).await;
    let own = |user: &Arc<User>| {
        Ok(rows.as_ref().map_err(Clone::clone)?.iter().filter(|row| row.user_id == user.id).cloned().collect())
    };
    users.iter().map(own).collect()
}
