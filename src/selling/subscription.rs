//! Finds the subscription that a request is about, and how it stands at Dodo.

use super::{
    Result, Visit,
    refusal::{NO_CUSTOMER, NO_SUBSCRIPTION},
};
use crate::{
    dodo::api::{ApiError, subscriptions::Subscription},
    store::accounts::{Access, Owned},
};

impl Visit {
    /// The one named, or else the one that `/me/subscription` shows, or else the newest: a cancel
    /// that is repeated must find the subscription that it ended.
    pub(super) async fn owned(&self, named: Option<String>) -> Result<Owned> {
        let id = match named {
            Some(id) => Some(id),
            None => self.account().await?.subscription.map(|shown| shown.subscription_id),
        };
        self.store.owned_subscription(&self.user.id, id.as_deref()).await?.ok_or(NO_SUBSCRIPTION.into())
    }

    /// For what can lead to a charge. Metadata can make a gift of someone else's card.
    pub(super) async fn owned_and_linked(&self, named: Option<String>) -> Result<Owned> {
        let is_default = named.is_none();
        let (owned, linked) = tokio::join!(self.owned(named), self.store.customer_of(&self.user.id));
        match owned? {
            owned if is_default && !owned.is_open && !owned.grants_access => Err(NO_SUBSCRIPTION.into()),
            owned if linked?.as_ref() == Some(&owned.customer_id) => Ok(owned),
            _ => Err(NO_CUSTOMER.into()),
        }
    }

    /// Also stores it, dated now, so that no older webhook undoes it.
    pub(super) async fn at_dodo(&self, id: &str) -> Result<Subscription> {
        self.import().subscription(id).await?.ok_or(NO_SUBSCRIPTION.into())
    }

    /// Answers by Dodo's state after a call, since a call that failed may have been carried out,
    /// here or by a request beside this one.
    pub(super) async fn confirm_at_dodo(
        &self,
        id: &str,
        call: std::result::Result<(), ApiError>,
        is_done: impl Fn(&Subscription) -> bool,
    ) -> Result<Access> {
        match (call, self.at_dodo(id).await) {
            (_, Ok(after)) if is_done(&after) => self.account().await,
            (Err(error), _) => Err(error.into()),
            (_, Err(refusal)) => Err(refusal),
            (Ok(()), Ok(_)) => Err(ApiError::Unreadable.into()),
        }
    }
}
