//! From Dodo into the tables: deliveries, replays and imports, all through one mapping.

mod columns;
pub mod delivery;
pub mod import;
mod mapping;
pub mod prices;
mod row;
pub mod status;
mod stored;
mod write;

use mapping::Unmappable;
use row::Row;

use crate::{
    dodo::{event::Event, owner_keys::OwnerKeys},
    store::{self, Fault, Store, StoreError, events::Logged},
};

#[derive(Clone)]
pub struct Ingest {
    pub store: Store,
    owner_keys: OwnerKeys,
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

impl Ingest {
    pub fn new(store: Store, owner_keys: &OwnerKeys) -> Self {
        Self { store, owner_keys: owner_keys.clone() }
    }

    /// Applies events from the log, processed or not. Ids that are not there get no result.
    pub async fn replay(&self, mut ids: &[String]) -> store::Result<Vec<(String, Result<(), Failure>)>> {
        let mut replayed = Vec::new();
        while !ids.is_empty() {
            let events = self.store.load_events(ids).await?;
            let reached = events.last().and_then(|(last, _)| ids.iter().rposition(|id| *id == last.webhook_id));
            ids = reached.map_or(&[], |place| &ids[place + 1..]);
            let results =
                self.apply_logged(&events.iter().map(|(event, logged)| (event, logged)).collect::<Vec<_>>()).await;
            replayed.extend(events.into_iter().map(|(event, _)| event.webhook_id).zip(results));
        }
        Ok(replayed)
    }

    /// Writes the rows of events that are in the log, then records there how each one fared.
    async fn apply_logged(&self, events: &[(&Event, &Logged)]) -> Vec<Result<(), Failure>> {
        let mapped =
            events.iter().map(|(event, logged)| mapping::from_event(event, logged.created_at, &self.owner_keys));
        let results = write::write_events(&self.store, mapped.collect()).await;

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
