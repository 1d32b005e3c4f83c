//! Bulk upserts in which one bad row fails alone.

use reqwest::header::HeaderValue;
use serde::{Serialize, de::DeserializeOwned};

use super::{
    Result, Store, StoreError,
    isolate::{Outcome, isolate},
    parse,
};
use crate::dodo::json;

pub struct Upsert<'a> {
    pub table: &'a str,
    pub on_conflict: &'a str,
    /// Exactly these are written, as null where a row lacks one. Naming them also spares
    /// PostgREST from parsing the body.
    pub columns: &'a str,
    /// Columns to get back for the rows that were written.
    pub returning: Option<&'a str>,
}

impl Store {
    /// Keys must be distinct, or Postgres refuses the statement, and sorted, so that concurrent
    /// statements lock rows in one order.
    pub(super) async fn upsert<T: DeserializeOwned>(&self, upsert: &Upsert<'_>, rows: &[impl Serialize]) -> Outcome<T> {
        isolate(rows, |part| self.upsert_all(upsert, part)).await
    }

    async fn upsert_all<T: DeserializeOwned>(&self, upsert: &Upsert<'_>, rows: &[impl Serialize]) -> Result<Vec<T>> {
        let body = serde_json::to_string(rows).map_err(|error| StoreError::setup("request", error))?;
        let mut request = self.request(self.rest.from(upsert.table).upsert("").on_conflict(upsert.on_conflict))?;
        // Set here, since the way through `postgrest` would copy it.
        *request.body_mut() = Some(json::undisguise(body).into());
        request.url_mut().query_pairs_mut().append_pair("columns", upsert.columns);
        if let Some(columns) = upsert.returning {
            request.url_mut().query_pairs_mut().append_pair("select", columns);
            parse(&self.send(request).await?.body)
        } else {
            request
                .headers_mut()
                .insert("prefer", HeaderValue::from_static("return=minimal,resolution=merge-duplicates"));
            self.send(request).await.map(|_| Vec::new())
        }
    }
}
