//! Fetching the user's purchases, for a success page that beat the webhook.

use futures_util::future::try_join_all;

use super::{Result, Session};
use crate::{
    dodo::Object,
    ingest::import::{Change, ImportError},
    store::accounts::Access,
};

/// Subscriptions bought through a plain link belong to another customer, and cost a call each.
const MAX_SINGLE_FETCHES: usize = 10;

impl Session {
    /// Imports the user's purchases as Dodo has them now.
    pub async fn refresh(self) -> Result<Access> {
        self.admit()?;
        let customer_id = self.store.customer_of(&self.actor.owner_id).await?;
        let elsewhere = self
            .store
            .subscriptions_elsewhere(&self.actor.owner_id, customer_id.as_deref(), MAX_SINGLE_FETCHES)
            .await?;
        let lists = if customer_id.is_some() { 4 } else { 0 };
        self.dodo.reserve(lists + elsewhere.len() as u32).await?;

        let import = self.import();
        let list = async |object| match &customer_id {
            Some(id) => import.list(object, Some(id), warn_of_failure).await,
            None => Ok(()),
        };
        // Payments last, so that a refunded purchase is not granted meanwhile.
        let payments = async {
            tokio::try_join!(list(Object::Refund), list(Object::Dispute))?;
            list(Object::Payment).await
        };
        let singles = try_join_all(elsewhere.iter().map(async |id| match import.one(Object::Subscription, id).await {
            // One from Dodo's other mode, or a test event, must not block the rest for good.
            Err(ImportError::Dodo(error)) if error.is_not_found() => Ok(()),
            imported => imported.map(|change| warn_of_failure(id, change)),
        }));
        tokio::try_join!(list(Object::Subscription), payments, singles)?;
        self.account().await
    }
}

fn warn_of_failure(id: &str, change: Change) {
    if let Change::Failed(failure) = change {
        tracing::warn!(id, cause = failure.for_logs(), "refresh could not store a purchase");
    }
}
