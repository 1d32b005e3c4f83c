//! What the frontend's routes answer. The doc comments here go into the OpenAPI spec.

use chrono::{DateTime, Utc};
use poem_openapi::{Object, types::Example};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::features::Features;
use crate::{dodo::api::subscriptions::Plan, store::accounts as stored};

/// What the user has paid for, right now.
#[derive(Object, Serialize)]
#[oai(example)]
pub struct Account {
    user_id: String,
    /// The highest tier that a purchase or a grant by hand gives, or else the free tier.
    tier: String,
    /// Whether a purchase or a grant gives the tier. False on the free tier.
    active: bool,
    /// When the tier ends, whatever gives it: a cancelled subscription, a pass or a gift. Null if no end is set.
    /// On the free tier, it is when the access of `subscription` ended.
    #[oai(nullable)]
    access_ends_at: Option<DateTime<Utc>>,
    /// How many members the plan is for. Null where there is no limit.
    #[oai(nullable)]
    seats: Option<i32>,
    /// The tier's `features`.
    features: Features,
    /// The highest subscription that gives access, or else one that can be reactivated.
    #[oai(nullable)]
    subscription: Option<Subscription>,
}

#[derive(Object, Serialize)]
#[oai(example)]
pub struct Subscription {
    pub subscription_id: String,
    /// As Dodo has it, such as `active`, `past_due`, `on_hold`, `paused` or `cancelled`. Dodo adds new ones.
    status: String,
    product_id: String,
    #[oai(nullable)]
    quantity: Option<i32>,
    #[oai(nullable)]
    currency: Option<String>,
    /// In the currency's smallest unit. Despite its name, it has the tax in it if the product's price does.
    #[oai(nullable)]
    recurring_pre_tax_amount: Option<i64>,
    /// `day`, `week`, `month` or `year`.
    #[oai(nullable)]
    payment_frequency_interval: Option<String>,
    #[oai(nullable)]
    payment_frequency_count: Option<i32>,
    #[oai(nullable)]
    created_at: Option<DateTime<Utc>>,
    #[oai(nullable)]
    previous_billing_date: Option<DateTime<Utc>>,
    #[oai(nullable)]
    next_billing_date: Option<DateTime<Utc>>,
    cancel_at_next_billing_date: bool,
    #[oai(nullable)]
    cancelled_at: Option<DateTime<Utc>>,
    /// Active, with no cancellation scheduled, not in its term's last cycle, and not a trial without a card.
    will_renew: bool,
    /// It is charged when your app asks Dodo to, so do not show `next_billing_date`.
    on_demand: bool,
    /// False if it began without a card, as a trial or a free plan can. Null if Dodo has not said.
    #[oai(nullable)]
    has_payment_method: Option<bool>,
    /// A charge failed: offer a new payment method.
    needs_payment: bool,
    /// When the trial ends or ended. Null without a trial.
    #[oai(nullable)]
    trial_ends_at: Option<DateTime<Utc>>,
    /// When access ends or ended, as by a grace period, a cancellation or the term. Null if no such date is set.
    #[oai(nullable)]
    access_ends_at: Option<DateTime<Utc>>,
    /// A change of plan that waits for the billing date.
    #[oai(nullable)]
    scheduled_change: Option<ScheduledChange>,
    /// What the user can do about it: `keep` (change), `fix_payment` or `update_card` (payment-method), `unpause` or
    /// `portal` (the portal), `change_seats` (change), `resume` and `cancel`. Only `/me/subscriptions` fills it; elsewhere it is null.
    #[oai(nullable)]
    pub actions: Option<Vec<String>>,
    /// A scheduled change that Dodo dropped when seats were added, and that it has not yet taken again. If the charge
    /// for the seats was declined, that needs a new card. Only `/me/subscriptions` fills it; elsewhere it is null.
    #[oai(nullable)]
    pub owed_change: Option<ScheduledChange>,
}

#[derive(Object, Serialize, Deserialize)]
pub struct ScheduledChange {
    product_id: String,
    #[oai(nullable)]
    quantity: Option<i32>,
    #[oai(nullable)]
    effective_at: Option<DateTime<Utc>>,
}

#[derive(Object, Serialize)]
#[oai(example)]
pub struct Payment {
    payment_id: String,
    /// As Dodo has it, such as `succeeded`, `failed` or `processing`.
    #[oai(nullable)]
    status: Option<String>,
    #[oai(nullable)]
    subscription_id: Option<String>,
    /// The products that were bought. Empty for a renewal.
    product_ids: Vec<String>,
    /// With tax, in the currency's smallest unit.
    #[oai(nullable)]
    total_amount: Option<i64>,
    #[oai(nullable)]
    tax: Option<i64>,
    #[oai(nullable)]
    currency: Option<String>,
    /// Such as `card`, `upi` or `wallet`.
    #[oai(nullable)]
    payment_method: Option<String>,
    /// More exactly, such as `credit` or `apple_pay`.
    #[oai(nullable)]
    payment_method_type: Option<String>,
    #[oai(nullable)]
    card_network: Option<String>,
    #[oai(nullable)]
    card_last_four: Option<String>,
    /// Whether `/me/payments/{payment_id}/invoice` is open to the user.
    has_invoice: bool,
    /// Dodo has deprecated this link, and it may need the API key. Null on another user's customer.
    #[oai(nullable)]
    invoice_url: Option<String>,
    #[oai(nullable)]
    created_at: Option<DateTime<Utc>>,
    /// `partial` or `full`. Null if nothing was refunded.
    #[oai(nullable)]
    refund_status: Option<String>,
    /// What was refunded in the payment's own currency.
    refunded_amount: i64,
    /// Such as `dispute_opened` or `dispute_lost`. Null without a dispute.
    #[oai(nullable)]
    dispute_status: Option<String>,
}

#[derive(Object, Serialize)]
pub struct SubscriptionPage {
    pub items: Vec<Subscription>,
    /// The `offset` of the next page. Null on the last.
    #[oai(nullable)]
    pub next_offset: Option<i64>,
}

#[derive(Object, Serialize)]
pub struct PaymentPage {
    pub items: Vec<Payment>,
    /// The `offset` of the next page. Null on the last.
    #[oai(nullable)]
    pub next_offset: Option<i64>,
}

impl From<stored::Access> for Account {
    fn from(
        stored::Access { user_id, tier, active, features, subscription, access_ends_at, seats }: stored::Access,
    ) -> Self {
        Self {
            user_id,
            tier,
            active,
            access_ends_at,
            seats,
            features: Features(features),
            subscription: subscription.map(Subscription::from),
        }
    }
}

impl From<stored::Subscription> for Subscription {
    fn from(row: stored::Subscription) -> Self {
        Self {
            actions: None,
            owed_change: None,
            on_demand: row.on_demand == Some(true),
            will_renew: row.will_renew,
            has_payment_method: row.has_payment_method,
            needs_payment: row.needs_payment,
            trial_ends_at: row.trial_ends_at,
            subscription_id: row.subscription_id,
            status: row.status,
            product_id: row.product_id,
            quantity: row.quantity,
            currency: row.currency,
            recurring_pre_tax_amount: row.recurring_pre_tax_amount,
            payment_frequency_interval: row.payment_frequency_interval,
            payment_frequency_count: row.payment_frequency_count,
            created_at: row.created_at,
            previous_billing_date: row.previous_billing_date,
            next_billing_date: row.next_billing_date,
            cancel_at_next_billing_date: row.cancel_at_next_billing_date,
            cancelled_at: row.cancelled_at,
            access_ends_at: row.access_ends_at,
            scheduled_change: row.scheduled_change.and_then(|change| serde_json::from_str(change.get()).ok()),
        }
    }
}

impl From<Plan> for ScheduledChange {
    fn from(plan: Plan) -> Self {
        Self { product_id: plan.product_id, quantity: Some(plan.quantity), effective_at: None }
    }
}

impl From<stored::Payment> for Payment {
    fn from(row: stored::Payment) -> Self {
        Self {
            has_invoice: row.is_on_own_customer && row.status.as_deref() == Some("succeeded"),
            payment_id: row.payment_id,
            status: row.status,
            subscription_id: row.subscription_id,
            product_ids: row.product_ids.into_iter().flatten().collect(),
            total_amount: row.total_amount,
            tax: row.tax,
            currency: row.currency,
            payment_method: row.payment_method,
            payment_method_type: row.payment_method_type,
            card_network: row.card_network,
            card_last_four: row.card_last_four,
            invoice_url: row.invoice_url.filter(|_| !row.is_gift),
            created_at: row.created_at,
            refund_status: row.refund_status,
            refunded_amount: row.refunded_amount,
            dispute_status: row.dispute_status,
        }
    }
}

fn example_day(day: i64) -> Option<DateTime<Utc>> {
    DateTime::from_timestamp(1_800_000_000 + day * 86_400, 0)
}

impl Example for Account {
    fn example() -> Self {
        let (tier, features) =
            ("pro".into(), Features(RawValue::from_string(r#"{"projects": 50}"#.into()).unwrap_or_default()));
        let user_id = "7c9e6679-7425-40de-944b-e07fc1f90ae7".into();
        Self {
            user_id,
            tier,
            active: true,
            access_ends_at: None,
            seats: None,
            features,
            subscription: Some(Subscription::example()),
        }
    }
}

impl Example for Subscription {
    fn example() -> Self {
        Self::from(stored::Subscription {
            subscription_id: "sub_8Kq2".into(),
            status: "active".into(),
            product_id: "pdt_pro".into(),
            quantity: Some(1),
            currency: Some("USD".into()),
            recurring_pre_tax_amount: Some(1900),
            payment_frequency_interval: Some("month".into()),
            payment_frequency_count: Some(1),
            created_at: example_day(0),
            previous_billing_date: example_day(0),
            next_billing_date: example_day(31),
            will_renew: true,
            has_payment_method: Some(true),
            ..Default::default()
        })
    }
}

impl Example for Payment {
    fn example() -> Self {
        Self::from(stored::Payment {
            payment_id: "pay_5Hc3".into(),
            status: Some("succeeded".into()),
            subscription_id: Some("sub_8Kq2".into()),
            total_amount: Some(2280),
            tax: Some(380),
            currency: Some("USD".into()),
            payment_method: Some("card".into()),
            is_on_own_customer: true,
            created_at: example_day(0),
            ..Default::default()
        })
    }
}
