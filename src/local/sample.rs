//! Events shaped like Dodo's, for `send`.

use chrono::{DateTime, TimeDelta, Utc};
use serde::Deserialize;
use serde_json::{Value, json};

use super::simulator::objects::{self, BUSINESS, time, with};
use crate::{
    digest::digest,
    dodo::{MIRRORED_EVENTS, Object},
    ingest::status,
};

pub const DEMO_USER: &str = "00000000-0000-4000-8000-000000000001";

/// Ids that are not given follow from the user, so a series of events tells one story.
#[derive(clap::Args, Deserialize)]
pub struct Sample {
    /// The event's type, such as subscription.active or payment.succeeded
    #[arg(value_name = "TYPE", value_parser = MIRRORED_EVENTS)]
    #[serde(rename = "type")]
    pub event_type: String,
    /// The user named in the metadata [default: the demo user]
    #[arg(long, value_name = "ID")]
    user: Option<String>,
    /// `dev` maps pdt_pro, pdt_team and pdt_lifetime [default: pdt_pro]
    #[arg(long, value_name = "ID")]
    product: Option<String>,
    /// The customer's id
    #[arg(long, value_name = "ID")]
    customer: Option<String>,
    /// The subscription's id
    #[arg(long, value_name = "ID")]
    subscription: Option<String>,
    /// The payment's id, also for a refund or a dispute
    #[arg(long, value_name = "ID")]
    payment: Option<String>,
    /// Make a payment a one-time purchase of the product
    #[arg(long)]
    #[serde(default)]
    one_time: bool,
    /// Set cancel_at_next_billing_date
    #[arg(long)]
    #[serde(default)]
    at_period_end: bool,
}

impl Sample {
    /// `None` for a type that is not mirrored.
    pub fn event(&self, user_id_key: &str, now: DateTime<Utc>) -> Option<Value> {
        let (object, name) = Object::of_event(&self.event_type)?;
        let status = status::implied_by(object, name).unwrap_or_else(|| "active".into());
        let subscription = self.subscription(&status, user_id_key, now);
        let payment = self.payment(&subscription, &status, now);
        let payment_id = self.id("pay", &self.payment);
        let data = match object {
            Object::Subscription => with(subscription, json!({"payload_type": "Subscription"})),
            Object::Payment => with(payment, json!({"payload_type": "Payment"})),
            Object::Refund => with(
                objects::refund(&payment, now),
                json!({"payload_type": "Refund", "refund_id": format!("ref_{payment_id}"), "status": status}),
            ),
            Object::Dispute => with(
                objects::dispute(&payment, now),
                json!({"payload_type": "Dispute", "dispute_id": format!("dis_{payment_id}"), "dispute_status": status}),
            ),
            Object::Customer => return None,
        };
        Some(json!({"business_id": BUSINESS, "type": self.event_type, "timestamp": time(now), "data": data}))
    }

    fn subscription(&self, status: &str, user_id_key: &str, now: DateTime<Utc>) -> Value {
        let product_id = self.product.as_deref().unwrap_or("pdt_pro");
        let known = objects::catalog().into_iter().find(|product| product["product_id"] == product_id);
        let product = objects::product(product_id, "", known.map_or(1900, |it| objects::cost(&it, 1)), Some("Month"));
        let customer =
            json!({"customer_id": self.id("cus", &self.customer), "email": "demo@example.com", "name": "Demo User"});
        let metadata = json!({user_id_key: self.user.as_deref().unwrap_or(DEMO_USER)});
        let state = json!({
            "subscription_id": self.id("sub", &self.subscription), "status": status,
            "cancel_at_next_billing_date": self.at_period_end,
            "cancelled_at": (status == "cancelled").then(|| time(now)),
            "paused_at": (status == "paused").then(|| time(now)),
            "past_due_ends_at": (status == "past_due").then(|| time(now + TimeDelta::days(3))),
        });
        with(objects::subscription(&product, 1, &customer, &metadata, now), state)
    }

    fn payment(&self, subscription: &Value, status: &str, now: DateTime<Utc>) -> Value {
        let payment =
            objects::payment(subscription, objects::whole(&subscription["recurring_pre_tax_amount"]), status, now);
        let payment = with(payment, json!({"payment_id": self.id("pay", &self.payment)}));
        let cart = json!([{"product_id": subscription["product_id"], "quantity": 1}]);
        match self.one_time {
            true => with(payment, json!({"subscription_id": null, "subscription_ids": [], "product_cart": cart})),
            false => payment,
        }
    }

    fn id(&self, prefix: &str, given: &Option<String>) -> String {
        let story = self.user.as_ref().map_or("demo".into(), |user| digest(user)[..12].to_owned());
        given.clone().unwrap_or_else(|| format!("{prefix}_{story}"))
    }
}
