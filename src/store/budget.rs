//! Counts calls to Dodo in the database, which is all that instances share.

use std::time::Duration;

use futures_util::future::BoxFuture;
use serde_json::json;

use super::Store;
use crate::dodo::api::budget::{Budget, Ceiling};

impl Budget for Store {
    fn take(&self, calls: u32, Ceiling { a_minute, a_second }: Ceiling) -> BoxFuture<'_, Result<Duration, String>> {
        Box::pin(async move {
            let arguments = json!({"calls": calls, "a_minute": a_minute, "a_second": a_second});
            let seconds = self.call("billing_take_dodo_calls", arguments).await.map_err(|error| error.code)?;
            Duration::try_from_secs_f64(seconds).map_err(|error| error.to_string())
        })
    }
}
