//! What `serve` does by itself. Work is claimed in the database, so instances never double it.
//!
//! No job polls. Each sleeps until this instance gives it work, or until the scheduler finds it due.

mod erasures;
mod errands;
mod events;
pub mod notices;
mod prices;
mod refetches;
mod reviews;
mod scheduler;

use std::time::Duration;

use futures_util::future::OptionFuture;
use notices::Sender;
use scheduler::Scheduler;

use crate::{dodo::api::Api, ingest::Ingest, store::due_work::Job};

/// Runs until dropped. The jobs run side by side, so one that is slow holds up no other.
pub async fn run(ingest: Ingest, dodo: Option<Api>, sender: Option<Sender>, idle_sweep: Duration) {
    let (ingest, store, dodo, is_sending) = (&ingest, &ingest.store, dodo.as_ref(), sender.is_some());
    let scheduler = &Scheduler::new(store, idle_sweep);
    let sending = sender.map(|sender| async move { scheduler.run(Job::Notices, || sender.send_due(store)).await });
    let asking_dodo = dodo.map(|dodo| async move {
        tokio::join!(
            scheduler.run(Job::Refetches, || refetches::subscriptions(ingest, dodo)),
            scheduler.run(Job::Errands, || errands::run_due(ingest, dodo)),
            async {
                prices::fetch_at_start(store, dodo).await;
                scheduler.run(Job::Prices, || prices::fetch_if_stale(store, dodo)).await
            },
        )
    });
    tokio::join!(
        scheduler.keep_asking(),
        scheduler.run(Job::Reviews, || reviews::review_due(store, is_sending)),
        scheduler.run(Job::Events, || events::retry_due(ingest)),
        scheduler.run(Job::Erasures, || erasures::erase_due(ingest, dodo)),
        OptionFuture::from(sending),
        OptionFuture::from(asking_dodo),
    );
}
