//! Fetches prices: at the start, for a product that was just mapped, and when a request finds them stale.

use std::time::Duration;

use tokio::time::sleep;

use crate::{
    dodo::api::Api,
    ingest::{import::ImportError, prices},
    store::{self, Store, catalog::Sold},
};

const AFTER_AN_OUTAGE: Duration = Duration::from_secs(30);
const AFTER_A_REFUSAL: Duration = Duration::from_secs(300);

/// If the database is down, the first request that needs them has them fetched.
pub async fn fetch_at_start(store: &Store, dodo: &Api) {
    if let Err(error) = fetch_if(store, dodo, |sold| !sold.product_ids.is_empty()).await {
        tracing::warn!(cause = error.code, "cannot fetch prices; the known ones stay");
    }
}

/// Another instance may have fetched them meanwhile.
pub async fn fetch_if_stale(store: &Store, dodo: &Api) -> store::Result<()> {
    fetch_if(store, dodo, |sold| sold.is_stale).await
}

async fn fetch_if(store: &Store, dodo: &Api, is_needed: fn(&Sold) -> bool) -> store::Result<()> {
    if is_needed(&store.catalog().await?) {
        match prices::import(dodo, store).await {
            Ok(_) => tracing::debug!("prices fetched"),
            Err(ImportError::Store(error)) => return Err(error),
            Err(ImportError::Dodo(error)) => {
                tracing::warn!(cause = error.to_string(), "cannot fetch prices; the known ones stay");
                sleep(if error.may_pass() { AFTER_AN_OUTAGE } else { AFTER_A_REFUSAL }).await;
            }
        }
    }
    Ok(())
}
