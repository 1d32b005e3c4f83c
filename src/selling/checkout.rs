//! Starting a checkout.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::{Result, Session, customer::is_address, refusal::*, rules::Purchase};
use crate::{
    dodo::{Object, api::ApiError, owner_keys},
    ingest::import::{Change, ImportError},
    telemetry::ignored_fields,
};

/// Dodo's limits.
const MAX_PAIRS: usize = 50;
const MAX_KEY_CHARS: usize = 40;
const MAX_VALUE_CHARS: usize = 500;

pub struct Order {
    pub product_id: String,
    pub quantity: Option<i32>,
    pub return_url: Option<String>,
    pub cancel_url: Option<String>,
    pub discount_codes: Vec<String>,
    pub email: Option<String>,
    pub metadata: BTreeMap<String, Value>,
    pub billing_currency: Option<String>,
}

impl Session {
    /// Returns the checkout's URL.
    pub async fn checkout(mut self, order: Order) -> Result<String> {
        if self.actor.team.is_some() && order.email.as_ref().is_some_and(|given| !is_address(given)) {
            return Err(NO_EMAIL.into());
        }
        let given = order.email.filter(|given| is_address(given));
        let teams_address = given.clone().filter(|_| self.actor.team.is_some());
        self.email = teams_address.clone().or(self.email).or(given);
        let mut session = json!({"metadata": self.metadata(order.metadata)});
        if let Some(url) = self.return_url(order.return_url.as_deref())? {
            session["return_url"] = url.as_str().into();
        }
        if let Some(url) = order.cancel_url {
            session["cancel_url"] = self.return_url(Some(&url))?.map(String::from).into();
        }
        if !order.discount_codes.is_empty() {
            session["discount_codes"] = order.discount_codes.into();
        }
        if let Some(currency) = order.billing_currency {
            session["billing_currency"] = currency.to_uppercase().into();
        }
        let Purchase { quantity, trial_days } = self.may_buy(&order.product_id, order.quantity).await?;
        session["product_cart"] = json!([{"product_id": order.product_id, "quantity": quantity}]);
        if let Some(days) = trial_days {
            session["subscription_data"] = json!({"trial_period_days": days});
        }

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
            Ok(url) if let Some(address) = teams_address => self.set_address(&linked, &address).await.map(|()| url),
            opened => opened,
        }
    }

    /// Admits the order.
    async fn may_buy(&self, product_id: &str, quantity: Option<i32>) -> Result<Purchase> {
        let mut billing = self.billing_state_for(product_id).await?;
        // The checkout would bring their row back, and with it what they had.
        if billing.has_departed && !billing.is_erased {
            self.store.add_user(&self.actor.owner_id).await?;
            billing = self.billing_state().await?;
        }
        let mut paid_for = billing.processing.iter().flat_map(|payment| &payment.subscription_ids);
        // Only Dodo can say which tier a payment for such a subscription is for.
        let unheard_of = paid_for.find(|id| billing.subscription(id).is_none());
        match billing.may_buy(product_id, quantity, &self.actor) {
            Err(PAYMENT_PENDING) if unheard_of.is_some() => {}
            ruling => _ = ruling?,
        }
        self.admit()?;

        if billing.product(product_id).is_some_and(|product| product.plan.is_some()) {
            if let Some(id) = unheard_of {
                self.import().subscription(id).await?;
            }
            if let Some(id) = &billing.customer_id {
                self.catch_up_with(id).await?;
            }
            billing = self.billing_state().await?;
        }
        Ok(billing.may_buy(product_id, quantity, &self.actor)?)
    }

    /// Imports what the customer has bought, since the webhook of a purchase may be late.
    async fn catch_up_with(&self, customer_id: &str) -> Result<()> {
        let (import, customer_id, mut has_new_payment) = (self.import(), Some(customer_id), false);
        let imported = async {
            let note_new = |_: &str, change| has_new_payment |= matches!(change, Change::Added);
            tokio::try_join!(
                import.list(Object::Subscription, customer_id, |_, _| {}),
                import.list(Object::Payment, customer_id, note_new),
            )?;
            // Its money may have gone back since.
            for object in [Object::Refund, Object::Dispute].into_iter().filter(|_| has_new_payment) {
                import.list(object, customer_id, |_, _| {}).await?;
            }
            Ok(())
        };
        match imported.await {
            // A customer that Dodo does not know has nothing.
            Err(ImportError::Dodo(ApiError::Refused { status, .. })) if matches!(status.as_u16(), 404 | 422) => Ok(()),
            // A key may be allowed to sell and not to read. `doctor` says so.
            Err(ImportError::Dodo(ApiError::Forbidden { .. })) => Ok(()),
            imported => Ok(imported?),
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
        let opened = self.dodo.create_checkout(session).await.map_err(Refusal::from);
        // Only Dodo knows which currencies it takes.
        if matches!(&opened, Err(Refusal::Dodo(ApiError::Refused { status, .. })) if status.is_client_error())
            && session.get("billing_currency").is_some()
        {
            let mut plain = session.clone();
            plain.as_object_mut().and_then(|fields| fields.remove("billing_currency"));
            let url = self.dodo.create_checkout(&plain).await?;
            ignored_fields::report(self.action, ["billing_currency"]);
            return Ok(url);
        }
        opened
    }

    /// The app's pairs that Dodo would take, and the user as the owner.
    fn metadata(&self, given: BTreeMap<String, Value>) -> BTreeMap<String, Value> {
        let (mut kept, mut refused) =
            (BTreeMap::from([(self.shop.owner_keys.first().to_owned(), json!(self.actor.owner_id))]), Vec::new());
        for (key, value) in given {
            let is_text = |text: &str, most| text.chars().count() <= most && !text.contains('\0');
            let fits = value.is_number()
                || value.is_boolean()
                || value.as_str().is_some_and(|text| is_text(text, MAX_VALUE_CHARS));
            if fits
                && !key.is_empty()
                && is_text(&key, MAX_KEY_CHARS)
                && kept.len() < MAX_PAIRS
                && !self.names_an_owner(&key)
            {
                kept.insert(key, value);
            } else {
                refused.push(format!("metadata.{key}"));
            }
        }
        ignored_fields::report(self.action, refused);
        kept
    }

    /// The default key too, which the setting may go back to.
    fn names_an_owner(&self, key: &str) -> bool {
        self.shop.owner_keys.contains(key) || key == owner_keys::DEFAULT
    }
}
