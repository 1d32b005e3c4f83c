//! Starting a checkout.

use serde_json::{Value, json};

use super::{Result, Visit, refusal::*};
use crate::dodo::api::ApiError;

pub struct Order {
    pub product_id: String,
    pub quantity: i32,
    pub return_url: Option<String>,
    pub cancel_url: Option<String>,
    pub discount_codes: Vec<String>,
}

impl Visit {
    /// Returns the checkout's URL.
    pub async fn checkout(self, order: Order) -> Result<String> {
        if self.user.is_anonymous {
            return Err(ANONYMOUS.into());
        }
        let mut session = json!({
            "product_cart": [{"product_id": order.product_id, "quantity": order.quantity}],
            "metadata": self.metadata(),
        });
        if let Some(url) = self.return_url(order.return_url.as_deref())? {
            session["return_url"] = url.as_str().into();
        }
        if let Some(url) = order.cancel_url {
            session["cancel_url"] = self.return_url(Some(&url))?.map(String::from).into();
        }
        if !order.discount_codes.is_empty() {
            session["discount_codes"] = order.discount_codes.into();
        }
        self.check_may_buy(&order.product_id).await?;
        self.admit()?;

        let Some(linked) = self.customer().await? else {
            return self.open(&mut session, &self.link_new_customer().await?).await;
        };
        match self.open(&mut session, &linked).await {
            // It may be the product that Dodo does not know.
            Err(Refusal::Dodo(ApiError::Refused { status, .. }))
                if matches!(status.as_u16(), 404 | 422) && self.dodo.customer(&linked).await?.is_none() =>
            {
                self.open_for_successor(&mut session, &linked).await
            }
            opened => opened,
        }
    }

    async fn check_may_buy(&self, product_id: &str) -> Result<()> {
        let (store, user_id) = (&self.store, &self.user.id);
        let (is_erased, rank, is_pack) =
            tokio::try_join!(store.is_erased(user_id), store.rank_of_plan(product_id), store.is_pack(product_id))?;
        if is_erased {
            return Err(ERASED.into());
        }
        // A recurring product in `packs` would be paid for and grant nothing.
        if is_pack && self.product(product_id).await?.is_none_or(|product| product.is_recurring != Some(true)) {
            return Ok(());
        }
        rank.ok_or(UNKNOWN_PRODUCT)?;
        let (open, is_granted) =
            tokio::try_join!(store.open_subscriptions(user_id, product_id), store.has_product(user_id, product_id))?;
        // A hold or a pause can come back to life, and the user would then pay twice.
        if open.iter().any(|it| it.needs_payment && !(it.is_running && is_granted)) {
            Err(ON_HOLD.into())
        } else if is_granted {
            Err(ALREADY_OWNED.into())
        } else if open.iter().any(|it| it.status == "paused") {
            Err(PAUSED.into())
        } else if open.iter().any(|it| it.will_renew && it.undone_by.is_some()) {
            Err(REVERSED.into())
        } else {
            Ok(())
        }
    }

    /// For a customer that Dodo does not know, as after test mode. The link changes only once Dodo
    /// has taken the checkout, so a key for the wrong mode unlinks nobody.
    async fn open_for_successor(&self, session: &mut Value, unknown: &str) -> Result<String> {
        let created = self.create_customer(Some(unknown)).await?;
        let url = self.open(session, &created).await?;
        match self.link(Some(unknown), &created).await? {
            linked if linked == created => Ok(url),
            another_instances => self.open(session, &another_instances).await,
        }
    }

    async fn open(&self, session: &mut Value, customer_id: &str) -> Result<String> {
        session["customer"] = json!({"customer_id": customer_id});
        Ok(self.dodo.create_checkout(session).await?)
    }
}
