//! All that decides what a user may buy or change.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Value, json};

use super::{Result, Store, accounts::time};
use crate::dodo::api::subscriptions::Plan;

#[derive(Deserialize)]
pub struct BillingState {
    pub is_erased: bool,
    /// Their row in `users` was deleted.
    pub has_departed: bool,
    /// The one that they are linked to.
    pub customer_id: Option<String>,
    /// The subscription that `/me/subscription` shows.
    pub shown_id: Option<String>,
    /// Newest first.
    pub subscriptions: Vec<Owned>,
    pub for_life: Vec<Lifetime>,
    pub lifetime_ends_subscription: bool,
    pub processing: Vec<Processing>,
    /// What is sold, lowest rank first, and what they subscribe to.
    pub products: Vec<Product>,
    has_stale_prices: bool,
}

/// One of the user's subscriptions.
#[derive(Clone, Deserialize)]
pub struct Owned {
    pub subscription_id: String,
    pub customer_id: String,
    pub product_id: String,
    pub tier: String,
    pub rank: i32,
    pub status: String,
    pub quantity: Option<i32>,
    pub currency: Option<String>,
    pub recurring_pre_tax_amount: Option<i64>,
    pub is_open: bool,
    pub grants_access: bool,
    pub will_renew: bool,
    pub needs_payment: bool,
    /// It is a trial that will end without a card.
    pub lacks_card: bool,
    pub has_payment_method: Option<bool>,
    pub cancel_at_next_billing_date: bool,
    pub on_demand: Option<bool>,
    /// What has left its period unpaid.
    pub undone_by: Option<String>,
    #[serde(rename = "scheduled_change", deserialize_with = "plan")]
    pub scheduled_plan: Option<Plan>,
    #[serde(deserialize_with = "time")]
    pub access_ends_at: Option<DateTime<Utc>>,
    #[serde(deserialize_with = "time")]
    pub trial_ends_at: Option<DateTime<Utc>>,
    /// Each that it was on during its trial.
    pub tried_tiers: Vec<String>,
    /// Within a minute, by a request that named no subscription.
    pub was_just_cancelled: bool,
    pub change_refused_at: Option<String>,
    /// When the charge for an upgrade last failed.
    #[serde(deserialize_with = "time")]
    pub declined_at: Option<DateTime<Utc>>,
    /// That was within three days, and on the card that it still has.
    pub was_declined: bool,
    pub owed_change: Option<OwedChange>,
}

/// A scheduled change that Dodo drops when seats are added, and that is to be scheduled again.
#[derive(Clone, Serialize, Deserialize)]
pub struct OwedChange {
    #[serde(flatten)]
    pub plan: Plan,
    /// The subscription's seats before any were added.
    pub seats: i32,
    /// Whether `plan` is sold by the seat, and so gets the added seats too.
    pub is_per_seat: bool,
    /// The subscription's product at that time. Any other change of plan replaces this one.
    pub from_product_id: String,
}

/// The column is stored as Dodo sent it, so what is no plan reads as none.
fn plan<'de, D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Option<Plan>, D::Error> {
    Ok(serde_json::from_value(Value::deserialize(deserializer)?).ok())
}

#[derive(Deserialize)]
pub struct Tier {
    #[serde(rename = "tier")]
    pub name: String,
    pub rank: i32,
}

/// A tier that they have for life, and who paid for it.
#[derive(Deserialize)]
pub struct Lifetime {
    #[serde(flatten)]
    pub tier: Tier,
    pub customer_id: String,
}

/// A payment that has not settled, and what it is for.
#[derive(Deserialize)]
pub struct Processing {
    pub product_ids: Vec<Option<String>>,
    pub subscription_ids: Vec<String>,
}

/// A product. What comes from Dodo is missing until it is fetched.
#[derive(Deserialize)]
pub struct Product {
    pub product_id: String,
    pub plan: Option<Tier>,
    pub is_pack: bool,
    pub is_per_seat: bool,
    /// One payment for it buys its tier for a time.
    pub is_pass: bool,
    /// The operator has cleared `on_sale`.
    pub is_retired: bool,
    pub status: Option<String>,
    pub is_recurring: Option<bool>,
    /// After its own discount.
    pub price: Option<i64>,
    pub currency: Option<String>,
    pub trial_period_days: Option<i32>,
}

impl Store {
    pub async fn billing_state(&self, user_id: &str) -> Result<BillingState> {
        let billing: BillingState = self.call("billing_standing", json!({"who": user_id})).await?;
        self.want_prices_if(billing.has_stale_prices);
        Ok(billing)
    }
}
