//! A batch of deliveries: applied, then logged once with how that went.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    time::Duration,
};

use chrono::Utc;

use super::{
    Failure, Ingest, mapping,
    row::{Cell, Row},
    write::write_events,
};
use crate::{
    dodo::event::Event,
    limits::batch::{Batcher, Limits},
    store::{
        self,
        events::{Fate, Logged},
    },
};

/// Of a delivery's time, so that some is left to log a failure in.
const APPLYING: Duration = Duration::from_millis(5500);

#[derive(Clone)]
pub enum Accepted {
    /// Applied, out of date, or of a type that is only logged.
    Processed {
        event_id: String,
    },
    Duplicate,
}

type Answer = Result<Accepted, Failure>;
pub type Deliveries = Batcher<Event, Answer>;

impl Ingest {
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

    async fn deliver(self, events: Vec<Event>) -> Vec<Answer> {
        // Of two with one id, the first counts.
        let distinct: BTreeMap<&str, _> = events.iter().rev().map(|event| (event.webhook_id.as_str(), event)).collect();
        let (undated, dated): (Vec<_>, Vec<_>) = distinct.into_values().partition(|event| event.timestamp().is_null());
        let (of_dated, of_undated) = tokio::join!(self.apply_then_log(&dated), self.log_then_apply(&undated));

        let ids = dated.iter().chain(&undated).map(|event| &event.webhook_id);
        let answers: HashMap<_, _> = ids.zip(of_dated.into_iter().chain(of_undated)).collect();
        events.iter().map(|event| answers[&event.webhook_id].clone()).collect()
    }

    async fn apply_then_log(&self, events: &[&Event]) -> Vec<Answer> {
        let applied = self.apply_unless_processed(events).await;
        let fate = |result: &Result<(), Failure>| {
            result.as_ref().map_or_else(|failure| Fate::Failed(failure.to_string()), |()| Fate::Processed)
        };
        let logged = self.store.log_events(&Vec::from_iter(events.iter().copied().zip(applied.iter().map(fate)))).await;
        logged.into_iter().zip(applied).map(|(logged, applied)| answer(logged, || applied)).collect()
    }

    async fn apply_unless_processed(&self, events: &[&Event]) -> Vec<Result<(), Failure>> {
        let store = self.store.within(APPLYING);
        let mut mapped =
            Vec::from_iter(events.iter().map(|event| mapping::from_event(event, Utc::now(), &self.owner_keys)));
        // The database drops each row of a processed event. But a row also stands in for its
        // copies from other events, and a dropped one must not.
        let has_copies = !all_distinct(mapped.iter().flatten().flatten());
        let processed = match store
            .processed_among(events.iter().filter(|_| has_copies).map(|event| event.webhook_id.as_str()))
            .await
        {
            Ok(processed) => processed,
            Err(error) => return vec![Err(error.into()); events.len()],
        };
        for (rows, event) in mapped.iter_mut().zip(events) {
            let Ok(rows) = rows else { continue };
            rows.retain(|_| !processed.contains(&event.webhook_id));
            rows.iter_mut()
                .for_each(|row| row.cells.push(("delivery_id", Cell::Scalar(event.webhook_id.as_str().into()))));
        }
        write_events(&store, mapped).await
    }

    /// An event with no timestamp takes the time at which it was first logged, which must outlast a crash.
    async fn log_then_apply(&self, events: &[&Event]) -> Vec<Answer> {
        let logged = self.store.log_events(&Vec::from_iter(events.iter().map(|event| (*event, Fate::Begun)))).await;
        let unprocessed =
            events.iter().zip(&logged).filter_map(|(event, logged)| Some((*event, logged.as_ref().ok()?.as_ref()?)));
        let mut applied = self.apply_logged(&Vec::from_iter(unprocessed)).await.into_iter();
        logged
            .into_iter()
            .map(|logged| answer(logged, || applied.next().expect("one result for each unprocessed event")))
            .collect()
    }
}

fn all_distinct<'a>(mut rows: impl Iterator<Item = &'a Row>) -> bool {
    let mut seen = HashSet::new();
    rows.all(|row| seen.insert((row.object.plural(), row.key(), &row.version)))
}

fn answer(logged: store::Result<Option<Logged>>, applied: impl FnOnce() -> Result<(), Failure>) -> Answer {
    match logged? {
        Some(Logged { id, .. }) => applied().map(|()| Accepted::Processed { event_id: id }),
        None => Ok(Accepted::Duplicate),
    }
}
