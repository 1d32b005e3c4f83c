//! Imports from Dodo's API. A row is dated to when it was read, so newer wins here as everywhere.

use std::collections::HashMap;

use chrono::TimeDelta;
use serde_json::value::RawValue;
use tokio::sync::OnceCell;

pub use super::stored::Change;
use super::{
    Failure, Ingest,
    columns::{columns, time},
    mapping,
    row::Row,
    stored::{Stored, compare, lacks_something},
    write::write_rows,
};
use crate::{
    dodo::{
        Object,
        api::{Api, ApiError, Fetched, paging::Pages, subscriptions::Subscription},
        json::Fields,
    },
    store::{Fault, StoreError},
};

#[derive(Debug, thiserror::Error)]
pub enum ImportError {
    #[error(transparent)]
    Dodo(#[from] ApiError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

pub struct Import<'a> {
    ingest: &'a Ingest,
    dodo: &'a Api,
    dry_run: bool,
    wants_tax: bool,
    sells_once: OnceCell<bool>,
}

impl<'a> Import<'a> {
    pub fn new(ingest: &'a Ingest, dodo: &'a Api) -> Self {
        Self { ingest, dodo, dry_run: false, wants_tax: false, sells_once: OnceCell::new() }
    }

    pub fn dry_run(self, dry_run: bool) -> Self {
        Self { dry_run, ..self }
    }

    /// Dodo's lists leave out a payment's tax and settlement. This takes one more call for each payment, once.
    pub fn with_tax(self) -> Self {
        Self { wants_tax: true, ..self }
    }

    /// Imports every object of a kind, or one customer's, a page at a time.
    pub async fn list(
        &self,
        object: Object,
        customer_id: Option<&str>,
        mut report: impl FnMut(&str, Change),
    ) -> Result<(), ImportError> {
        if let (Object::Customer, Some(id)) = (object, customer_id) {
            report(id, self.one(object, id).await?);
            return Ok(());
        }
        let mut pages = Pages::of(self.dodo, object.plural(), customer_id.map(|id| ("customer_id", id)));
        while let Some(page) = pages.next().await? {
            for (id, change) in self.store_page(object, page, true).await? {
                report(&id, change);
            }
        }
        Ok(())
    }

    pub async fn one(&self, object: Object, id: &str) -> Result<Change, ImportError> {
        self.store_one(object, self.dodo.get(object, id).await?).await
    }

    /// Imports a subscription, and says how it stands. `None` if Dodo does not know it.
    pub async fn subscription(&self, id: &str) -> Result<Option<Subscription>, ImportError> {
        let fetched = match self.dodo.get(Object::Subscription, id).await {
            Err(error) if error.is_not_found() => return Ok(None),
            fetched => fetched?,
        };
        let subscription = serde_json::from_str(fetched.value.get()).map_err(|_| ApiError::Unreadable)?;
        match self.store_one(Object::Subscription, fetched).await? {
            Change::Failed(Failure::Unmappable(_)) => Err(ApiError::Unreadable.into()),
            Change::Failed(Failure::RowRefused { cause, .. } | Failure::Store(cause)) => Err(cause.into()),
            _ => Ok(Some(subscription)),
        }
    }

    async fn store_one(
        &self,
        object: Object,
        Fetched { value, at }: Fetched<Box<RawValue>>,
    ) -> Result<Change, ImportError> {
        let mut changes = self.store_page(object, Fetched { value: vec![value], at }, false).await?;
        Ok(changes.pop().map_or(Change::Unchanged, |(_, change)| change))
    }

    async fn store_page(
        &self,
        object: Object,
        page: Fetched<Vec<Box<RawValue>>>,
        is_list: bool,
    ) -> Result<Vec<(String, Change)>, ImportError> {
        let Ingest { store, owner_keys } = self.ingest;
        let (mut rows, mut customers, mut unmappable) = (Vec::new(), Vec::new(), Vec::new());
        for item in &page.value {
            match mapping::from_api(object, item, page.at, owner_keys) {
                Ok((row, customer)) => {
                    rows.push(row);
                    customers.extend(customer);
                }
                Err(error) => unmappable.push((id_of(object, item), Change::Failed(error.into()))),
            }
        }

        let stored =
            store.stored_objects(object, &Stored::columns(object), rows.iter().map(Row::key).collect()).await?;
        let stored: HashMap<_, _> = stored.iter().filter_map(|row| Stored::keyed(object, row)).collect();
        let mut changes = Vec::new();
        for row in &mut rows {
            let stored = stored.get(row.key());
            let completed = if is_list { self.complete(row, stored).await? } else { Ok(()) };
            changes.push((row.key().to_owned(), completed.map_or_else(Change::Failed, |()| compare(row, stored))));
        }

        // Unchanged rows are written too: their new version shuts out an older event still on its way.
        if !self.dry_run {
            rows.extend(customers);
            for (index, written) in write_rows(store, &rows).await.into_iter().enumerate() {
                match (written, changes.get_mut(index)) {
                    (Err(cause), _) if cause.fault != Fault::Rejected => return Err(cause.into()),
                    (Err(cause), Some((_, change))) => *change = Change::Failed(Failure::of_write(&rows[index], cause)),
                    _ => {}
                }
            }
        }
        changes.extend(unmappable);
        Ok(changes)
    }

    /// Replaces a list's item with the whole object, where that may tell something that matters.
    async fn complete(&self, row: &mut Row, stored: Option<&Stored<'_>>) -> Result<Result<(), Failure>, ImportError> {
        // Only the whole object has a business_id.
        let is_known_in_part = row.object == Object::Payment
            && row.get("status") == "succeeded"
            && !stored.is_some_and(|stored| stored.has("business_id"));
        if lacks_something(row, stored) || is_known_in_part && (self.wants_tax || self.may_hide_a_cart(row).await?) {
            let full = self.dodo.get(row.object, row.key()).await?;
            match mapping::from_api(row.object, &full.value, full.at, &self.ingest.owner_keys) {
                Ok((complete, _)) => *row = complete,
                Err(error) => return Ok(Err(error.into())),
            }
        }
        Ok(Ok(()))
    }

    /// A subscription's first payment may have bought one-time products too.
    async fn may_hide_a_cart(&self, payment: &Row) -> Result<bool, StoreError> {
        match (payment.get("subscription_id").as_str(), time(payment.get("created_at"))) {
            (Some(id), Some(paid_at)) => {
                let store = &self.ingest.store;
                let sells_once = self.sells_once.get_or_try_init(|| store.sells_one_time_products()).await?;
                Ok(*sells_once && !store.began_before(id, paid_at - TimeDelta::days(1)).await?)
            }
            _ => Ok(false),
        }
    }
}

fn id_of(object: Object, item: &RawValue) -> String {
    let key = columns(object)[0].field;
    Fields::of(item, |name| name == key).scalar(key).as_str().unwrap_or("(no id)").into()
}
