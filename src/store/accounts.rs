//! Queries about users: what they have, what they paid, and which Dodo customer they are.

use chrono::{DateTime, Utc};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{json, value::RawValue};

use super::{Result, Store, StoreError};

/// A row of `billing_access_details`.
#[derive(Clone, Deserialize)]
pub struct Access {
    pub user_id: String,
    pub tier: String,
    pub active: bool,
    pub features: Box<RawValue>,
    pub subscription: Option<Subscription>,
    pub seats: Option<i32>,
    #[serde(deserialize_with = "time")]
    pub access_ends_at: Option<DateTime<Utc>>,
}

/// A row of `subscription_access`.
#[derive(Clone, Default, Deserialize)]
pub struct Subscription {
    pub subscription_id: String,
    pub status: String,
    pub product_id: String,
    pub quantity: Option<i32>,
    pub currency: Option<String>,
    pub recurring_pre_tax_amount: Option<i64>,
    pub payment_frequency_interval: Option<String>,
    pub payment_frequency_count: Option<i32>,
    #[serde(deserialize_with = "time")]
    pub trial_ends_at: Option<DateTime<Utc>>,
    #[serde(deserialize_with = "time")]
    pub created_at: Option<DateTime<Utc>>,
    #[serde(deserialize_with = "time")]
    pub previous_billing_date: Option<DateTime<Utc>>,
    #[serde(deserialize_with = "time")]
    pub next_billing_date: Option<DateTime<Utc>>,
    pub cancel_at_next_billing_date: bool,
    #[serde(deserialize_with = "time")]
    pub cancelled_at: Option<DateTime<Utc>>,
    #[serde(deserialize_with = "time")]
    pub access_ends_at: Option<DateTime<Utc>>,
    /// As Dodo sent it.
    pub scheduled_change: Option<Box<RawValue>>,
    pub needs_payment: bool,
    pub will_renew: bool,
    pub has_payment_method: Option<bool>,
    pub on_demand: Option<bool>,
}

/// A row of `payment_history`.
#[derive(Default, Deserialize)]
pub struct Payment {
    pub payment_id: String,
    pub status: Option<String>,
    pub subscription_id: Option<String>,
    pub product_ids: Vec<Option<String>>,
    pub total_amount: Option<i64>,
    pub tax: Option<i64>,
    pub currency: Option<String>,
    pub payment_method: Option<String>,
    pub payment_method_type: Option<String>,
    pub card_network: Option<String>,
    pub card_last_four: Option<String>,
    pub invoice_url: Option<String>,
    #[serde(deserialize_with = "time")]
    pub created_at: Option<DateTime<Utc>>,
    pub refund_status: Option<String>,
    pub refunded_amount: i64,
    pub dispute_status: Option<String>,
    pub is_on_own_customer: bool,
    /// Only metadata makes it theirs, and its details are another user's.
    pub is_gift: bool,
}

/// Postgres has times that RFC 3339 lacks. An `infinity` set by hand reads as none, and does not
/// fail the other users of a shared query.
pub(super) fn time<'de, D: serde::Deserializer<'de>>(
    deserializer: D,
) -> std::result::Result<Option<DateTime<Utc>>, D::Error> {
    let text = Option::<&str>::deserialize(deserializer)?;
    Ok(text.and_then(|text| DateTime::parse_from_rfc3339(text).ok()).map(|time| time.to_utc()))
}

impl Store {
    /// A row for each id.
    pub async fn access(&self, user_ids: &[String]) -> Result<Vec<Access>> {
        self.call("billing_access_details", json!({"user_ids": user_ids})).await
    }

    pub async fn access_of(&self, user_id: &str) -> Result<Access> {
        self.access(&[user_id.to_owned()]).await?.pop().ok_or_else(StoreError::no_settings)
    }

    /// Newest first.
    pub async fn subscriptions_of(&self, user_id: &str, offset: usize, limit: usize) -> Result<Vec<Subscription>> {
        self.history("subscription_access", "subscription_id", user_id, offset, limit).await
    }

    /// Newest first.
    pub async fn payments_of(&self, user_id: &str, offset: usize, limit: usize) -> Result<Vec<Payment>> {
        self.history("payment_history", "payment_id", user_id, offset, limit).await
    }

    pub async fn payment_of(&self, user_id: &str, payment_id: &str) -> Result<Option<Payment>> {
        // Postgres has no text with a NUL, and Dodo's ids are short.
        if payment_id.contains('\0') || payment_id.len() > 255 {
            return Ok(None);
        }
        let query = self.rest.from("payment_history").eq("user_id", user_id).eq("payment_id", payment_id);
        Ok(self.fetch::<Vec<_>>(query).await?.pop())
    }

    async fn history<T: DeserializeOwned>(
        &self,
        view: &str,
        key: &str,
        user_id: &str,
        offset: usize,
        limit: usize,
    ) -> Result<Vec<T>> {
        let query = self.rest.from(view).eq("user_id", user_id).order(format!("created_at.desc.nullslast,{key}"));
        self.rows(query, offset..offset + limit).await
    }

    /// The user's newest subscriptions that belong to some other customer than `customer_id`.
    pub async fn subscriptions_elsewhere(
        &self,
        user_id: &str,
        customer_id: Option<&str>,
        limit: usize,
    ) -> Result<Vec<String>> {
        let owned = self.rest.from("subscriptions").eq("user_id", user_id);
        let query = customer_id.into_iter().fold(owned, |query, id| query.neq("customer_id", id));
        self.subscription_ids(query.order("created_at.desc.nullslast").limit(limit)).await
    }
}
