//! Finds the subscription that a request is about, and how it stands at Dodo.

use super::{Result, Session, refusal::NO_SUBSCRIPTION};
use crate::{
    dodo::api::{ApiError, subscriptions::Subscription},
    ingest::{
        import::{Import, ImportError},
        prices,
    },
    store::{
        accounts::Access,
        billing_state::{BillingState, Owned},
    },
};

/// The subscription that a request names, or else the route's own choice.
pub(super) fn named_or<'a>(
    billing: &'a BillingState,
    named: Option<&str>,
    default: Option<&'a Owned>,
) -> Result<&'a Owned> {
    named.map_or(default, |id| billing.subscription(id)).ok_or(NO_SUBSCRIPTION.into())
}

impl Session {
    pub(super) async fn billing_state(&self) -> Result<BillingState> {
        Ok(self.store.billing_state(&self.actor.owner_id).await?)
    }

    /// The same, once a product that was only just mapped has been fetched.
    pub(super) async fn billing_state_for(&self, product_id: &str) -> Result<BillingState> {
        let billing = self.billing_state().await?;
        if !billing.product(product_id).is_some_and(|product| product.is_sold() && product.status.is_none()) {
            return Ok(billing);
        }
        match prices::import(&self.dodo, &self.store).await {
            // A key may be allowed to sell and not to read products.
            Ok(_) | Err(ImportError::Dodo(ApiError::Forbidden { .. })) => self.billing_state().await,
            Err(error) => Err(error.into()),
        }
    }

    pub(super) async fn at_dodo(&self, id: &str) -> Result<Subscription> {
        at_dodo(&self.import(), id).await
    }

    /// The account, once `confirm` has passed.
    pub(super) async fn confirm_at_dodo(
        &self,
        id: &str,
        call: std::result::Result<(), ApiError>,
        is_done: impl Fn(&Subscription) -> bool,
    ) -> Result<Access> {
        confirm(&self.import(), id, call, is_done).await?;
        self.account().await
    }
}

/// Also stores it, dated now, so that no older webhook undoes it.
pub(super) async fn at_dodo(import: &Import<'_>, id: &str) -> Result<Subscription> {
    import.subscription(id).await?.ok_or(NO_SUBSCRIPTION.into())
}

/// Goes by Dodo's state after a call, since a call that failed may have been carried out, here or
/// by a request beside this one.
pub(super) async fn confirm(
    import: &Import<'_>,
    id: &str,
    call: std::result::Result<(), ApiError>,
    is_done: impl Fn(&Subscription) -> bool,
) -> Result<()> {
    match (call, at_dodo(import, id).await) {
        (_, Ok(after)) if is_done(&after) => Ok(()),
        (Err(error), _) => Err(error.into()),
        (_, Err(refusal)) => Err(refusal),
        (Ok(()), Ok(_)) => Err(ApiError::Unreadable.into()),
    }
}
