//! What a request for another plan comes to, for `preview` and `change` alike.

use serde_json::{Value, json};

use super::{Result, Visit, refusal::*};
use crate::{
    dodo::{
        api::subscriptions::{Plan, Subscription},
        is_hold,
    },
    ingest::prices,
    store::catalog::Product,
};

pub struct Wish {
    pub subscription_id: Option<String>,
    pub product_id: String,
    pub quantity: Option<i32>,
}

pub(super) enum Step {
    /// The subscription has this plan. Any change that waits is to be withdrawn.
    Stay,
    /// It waits for this very change.
    Wait,
    /// With the request for Dodo.
    Downgrade(Value),
    Upgrade(Value),
}

impl Visit {
    pub(super) async fn plan(&self, wish: Wish) -> Result<(Subscription, Plan, Step)> {
        let (owned, rank) =
            tokio::join!(self.owned_and_linked(wish.subscription_id), self.store.rank_of_plan(&wish.product_id));
        let owned = owned?;
        // Dodo would credit the unused time, whose money has gone back.
        if owned.is_open && owned.undone_by.is_some() {
            return Err(REVERSED.into());
        }
        // An unmapped product can still be named by its own subscriber, to stay on it.
        let Some(rank) = rank?.or((wish.product_id == owned.product_id).then_some(owned.rank)) else {
            return Err(
                if self.store.is_pack(&wish.product_id).await? { NOT_RECURRING } else { UNKNOWN_PRODUCT }.into()
            );
        };
        self.admit()?;
        let product = self.product(&wish.product_id).await?.ok_or(UNKNOWN_PRODUCT)?;
        if product.is_recurring == Some(false) {
            return Err(NOT_RECURRING.into());
        }

        let current = self.at_dodo(&owned.subscription_id).await?;
        match current.status.as_str() {
            "active" if current.is_cancel_scheduled() => Err(CANCEL_SCHEDULED),
            "active" => Ok(()),
            status if is_hold(status) => Err(ON_HOLD),
            "paused" => Err(PAUSED),
            _ => Err(INACTIVE),
        }?;
        let wanted = Plan { product_id: wish.product_id, quantity: wish.quantity.unwrap_or(current.quantity) };
        let step = match &current.scheduled_change {
            _ if wanted == current.plan() => Step::Stay,
            Some(waiting) if *waiting == wanted => Step::Wait,
            Some(_) => return Err(CHANGE_SCHEDULED.into()),
            None => {
                // Dodo removes addons that are not sent again.
                let mut request = json!({
                    "product_id": wanted.product_id, "quantity": wanted.quantity, "on_payment_failure": "prevent_change",
                    "addons": current.addons.as_deref().unwrap_or_default(),
                });
                // The mirror may have been behind Dodo.
                let current_rank = self.store.rank_of_plan(&current.product_id).await?.unwrap_or(owned.rank);
                if rank > current_rank || rank == current_rank && self.costs_more(&product, &wanted, &current).await? {
                    request["proration_billing_mode"] = "prorated_immediately".into();
                    Step::Upgrade(request)
                } else {
                    // The only mode that Dodo schedules.
                    request["proration_billing_mode"] = "full_immediately".into();
                    request["effective_at"] = "next_billing_date".into();
                    Step::Downgrade(request)
                }
            }
        };
        Ok((current, wanted, step))
    }

    /// Prices in different currencies are not compared, and such a change waits.
    async fn costs_more(&self, product: &Product, wanted: &Plan, current: &Subscription) -> Result<bool> {
        if wanted.product_id == current.product_id {
            return Ok(wanted.quantity > current.quantity);
        }
        let total =
            |product: &Product, quantity: i32| product.price.map(|price| i128::from(price) * i128::from(quantity));
        let (currency, old_total) = match self.product(&current.product_id).await? {
            Some(old) => (old.currency.clone(), total(&old, current.quantity)),
            None => (current.currency.clone(), current.recurring_pre_tax_amount.map(i128::from)),
        };
        Ok(currency == product.currency && old_total.is_some() && total(product, wanted.quantity) > old_total)
    }

    /// From Dodo if it was not fetched yet. `None` if Dodo does not know it.
    pub(super) async fn product(&self, id: &str) -> Result<Option<Product>> {
        let product = match self.store.product(id).await? {
            Some(product) => Some(product),
            None => prices::import(&self.dodo, &self.store).await?.remove(id),
        };
        Ok(product.filter(|product| product.status != "unknown"))
    }
}
