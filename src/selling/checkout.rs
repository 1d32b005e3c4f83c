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
        if let Some(days) = self.may_buy(&order.product_id).await? {
            session["subscription_data"] = json!({"trial_period_days": days});
        }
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

    /// Gives the days of trial to ask for.
    async fn may_buy(&self, product_id: &str) -> Result<Option<i64>> {
        let standing = self.standing_for(product_id).await?;
        let mut paid_for = standing.processing.iter().flat_map(|payment| &payment.subscription_ids);
        match (
            standing.may_buy(product_id, self.user.is_anonymous),
            paid_for.find(|id| standing.subscription(id).is_none()),
        ) {
            // Only Dodo can say which tier that payment is for.
            (Err(PAYMENT_PENDING), Some(unheard_of)) => {
                self.admit()?;
                self.import().subscription(unheard_of).await?;
                Ok(self.standing().await?.may_buy(product_id, self.user.is_anonymous)?)
            }
            (ruling, _) => Ok(ruling?),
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
