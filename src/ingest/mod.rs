//! From Dodo into the tables: deliveries, replays and imports, all through one mapping.

mod columns;
pub mod import;
mod mapping;
pub mod prices;
mod row;
pub mod status;
mod stored;
mod write;

use std::{sync::Arc, time::Duration};

use mapping::Unmappable;
use row::Row;

use crate::{
    batch::{Batcher, Limits},
    dodo::event::Event,
    store::{self, Fault, Store, StoreError, events::Logged},
};

#[derive(Clone)]
pub struct Ingest {
    pub store: Store,
    user_id_key: Arc<str>,
}

pub enum Accepted {
    /// Applied, out of date, or of a type that is only logged.
    Processed {
        event_id: String,
    },
    Duplicate,
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Unmappable(#[from] Unmappable),
    #[error("{table} refused the row. {cause}")]
    RowRefused { table: &'static str, cause: StoreError },
    #[error(transparent)]
    Store(#[from] StoreError),
}

pub type Deliveries = Batcher<Event, Result<Accepted, Failure>>;

impl Ingest {
    pub fn new(store: Store, user_id_key: &str) -> Self {
        Self { store, user_id_key: user_id_key.into() }
    }

    /// Starts the queue through which concurrent deliveries share their calls.
    pub fn deliveries(&self) -> Deliveries {
        let limits = Limits {
            name: "deliveries",
            queue: 1024,
            items: 256,
            bytes: 1 << 19,
            size: Event::size,
            lanes: 2,
            overlap_at: 32,
            overlap_after: Duration::from_millis(50),
        };
        let ingest = self.clone();
        Batcher::spawn(limits, move |events| ingest.clone().deliver(events))
    }

    async fn deliver(self, events: Vec<Event>) -> Vec<Result<Accepted, Failure>> {
        let logged = self.store.log_events(&events).await;
        let unprocessed: Vec<_> = events
            .iter()
            .zip(&logged)
            .filter_map(|(event, logged)| Some((event, logged.as_ref().ok()?.as_ref()?)))
            .collect();
        let mut applied = self.apply(&unprocessed).await.into_iter();

        let outcome = |logged: store::Result<Option<Logged>>| match logged? {
            Some(Logged { id, .. }) => {
                applied.next().expect("one result for each unprocessed event")?;
                Ok(Accepted::Processed { event_id: id })
            }
            None => Ok(Accepted::Duplicate),
        };
        logged.into_iter().map(outcome).collect()
    }

    /// Applies events from the log, processed or not. Ids that are not there get no result.
    pub async fn replay(&self, mut ids: &[String]) -> store::Result<Vec<(String, Result<(), Failure>)>> {
        let mut replayed = Vec::new();
        while !ids.is_empty() {
            let events = self.store.load_events(ids).await?;
            let reached = events.last().and_then(|(last, _)| ids.iter().rposition(|id| *id == last.webhook_id));
            ids = reached.map_or(&[], |place| &ids[place + 1..]);
            let results = self.apply(&events.iter().map(|(event, logged)| (event, logged)).collect::<Vec<_>>()).await;
            replayed.extend(events.into_iter().map(|(event, _)| event.webhook_id).zip(results));
        }
        Ok(replayed)
    }

    /// Writes the rows of logged events, then records in the log how each one fared.
    async fn apply(&self, events: &[(&Event, &Logged)]) -> Vec<Result<(), Failure>> {
        let mut results = vec![Ok(()); events.len()];
        let (mut rows, mut sources) = (Vec::new(), Vec::new());
        for (index, (event, logged)) in events.iter().enumerate() {
            match mapping::from_event(event, logged.created_at, &self.user_id_key) {
                Ok(mapped) => rows.extend(mapped),
                Err(error) => results[index] = Err(error.into()),
            }
            sources.resize(rows.len(), index);
        }

        for ((row, source), written) in rows.iter().zip(sources).zip(write::write_rows(&self.store, &rows).await) {
            if let Err(cause) = written {
                results[source] = Err(Failure::of_write(row, cause));
            }
        }
        drop(rows);

        let outcomes = || events.iter().map(|(event, _)| event.webhook_id.as_str()).zip(&results);
        let errors = outcomes().filter_map(|(id, result)| Some((id, result.as_ref().err()?.to_string()))).collect();
        let succeeded: Vec<_> = outcomes().filter(|(_, result)| result.is_ok()).map(|(id, _)| id).collect();
        let (marked, ()) = tokio::join!(self.store.mark_processed(succeeded), self.store.record_errors(errors));

        let confirm =
            |(id, result): (&str, &Result<(), Failure>)| result.clone().and_then(|()| Ok(marked[id].clone()?));
        outcomes().map(confirm).collect()
    }
}

impl Failure {
    fn of_write(row: &Row, cause: StoreError) -> Self {
        match cause.fault {
            Fault::Rejected => Self::RowRefused { table: row.object.plural(), cause },
            _ => Self::Store(cause),
        }
    }

    /// Says why without any of the database's text, which may quote the payload.
    pub fn for_logs(&self) -> String {
        match self {
            Self::Unmappable(error) => error.to_string(),
            Self::RowRefused { table, cause } => format!("{table} refused the row: {}", cause.code),
            Self::Store(cause) => cause.code.clone(),
        }
    }
}
