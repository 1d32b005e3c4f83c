//! Events shaped like Dodo's, for `send` and the demo page.

use chrono::{DateTime, Months, SecondsFormat, TimeDelta, Utc};
use serde::Deserialize;
use serde_json::{Value, json};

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
        let metadata = json!({user_id_key: self.user.as_deref().unwrap_or(DEMO_USER)});
        let data = match object {
            Object::Subscription => self.subscription(&status, metadata, now),
            Object::Payment => self.payment(&status, metadata, now),
            Object::Refund => self.refund(&status, now),
            Object::Dispute => self.dispute(&status, now),
            Object::Customer => return None,
        };
        Some(json!({"business_id": "bus_demo", "type": self.event_type, "timestamp": time(now), "data": data}))
    }

    fn subscription(&self, status: &str, metadata: Value, now: DateTime<Utc>) -> Value {
        json!({
            "payload_type": "Subscription", "subscription_id": self.id("sub", &self.subscription), "status": status,
            "product_id": self.product(), "quantity": 1, "brand_id": "bus_demo",
            "currency": "USD", "recurring_pre_tax_amount": self.price(), "tax_inclusive": false,
            "payment_frequency_interval": "Month", "payment_frequency_count": 1,
            "subscription_period_interval": "Year", "subscription_period_count": 10, "trial_period_days": 0,
            "created_at": time(now), "previous_billing_date": time(now), "next_billing_date": time(now + Months::new(1)),
            "cancel_at_next_billing_date": self.at_period_end,
            "cancelled_at": (status == "cancelled").then(|| time(now)),
            "paused_at": (status == "paused").then(|| time(now)),
            "past_due_ends_at": (status == "past_due").then(|| time(now + TimeDelta::days(3))),
            "on_demand": false, "addons": [], "discount_id": null,
            "customer": self.customer(), "billing": billing(), "metadata": metadata,
        })
    }

    fn payment(&self, status: &str, metadata: Value, now: DateTime<Utc>) -> Value {
        let (total, tax) = (self.total(), self.total() - self.price());
        json!({
            "payload_type": "Payment", "payment_id": self.id("pay", &self.payment), "status": status,
            "subscription_id": (!self.one_time).then(|| self.id("sub", &self.subscription)),
            "product_cart": self.one_time.then(|| json!([{"product_id": self.product(), "quantity": 1}])),
            "business_id": "bus_demo", "brand_id": "bus_demo", "created_at": time(now), "updated_at": null,
            "currency": "USD", "total_amount": total, "tax": tax,
            "settlement_currency": "USD", "settlement_amount": total, "settlement_tax": tax,
            "payment_method": "card", "payment_method_type": "credit",
            "card_network": "VISA", "card_last_four": "4242", "card_type": "CREDIT", "card_issuing_country": "GB",
            "error_code": (status == "failed").then_some("INSUFFICIENT_FUNDS"),
            "error_message": (status == "failed").then_some("The card has insufficient funds"),
            "digital_products_delivered": false, "refunds": [], "disputes": [],
            "customer": self.customer(), "billing": billing(), "metadata": metadata,
        })
    }

    fn refund(&self, status: &str, now: DateTime<Utc>) -> Value {
        let payment_id = self.id("pay", &self.payment);
        json!({
            "payload_type": "Refund", "refund_id": format!("ref_{payment_id}"), "payment_id": payment_id,
            "status": status, "is_partial": false, "amount": self.total(), "currency": "USD", "reason": "Bought by mistake",
            "business_id": "bus_demo", "brand_id": "bus_demo", "created_at": time(now),
            "customer": self.customer(), "metadata": {},
        })
    }

    fn dispute(&self, status: &str, now: DateTime<Utc>) -> Value {
        let payment_id = self.id("pay", &self.payment);
        json!({
            "payload_type": "Dispute", "dispute_id": format!("dis_{payment_id}"), "payment_id": payment_id,
            "dispute_status": status, "dispute_stage": "dispute", "amount": self.total().to_string(), "currency": "USD",
            "business_id": "bus_demo", "created_at": time(now), "is_resolved_by_rdr": false, "remarks": null,
        })
    }

    fn customer(&self) -> Value {
        json!({"customer_id": self.id("cus", &self.customer), "email": "demo@example.com", "name": "Demo User"})
    }

    fn id(&self, prefix: &str, given: &Option<String>) -> String {
        let story = self.user.as_ref().map_or("demo".into(), |user| digest(user)[..12].to_owned());
        given.clone().unwrap_or_else(|| format!("{prefix}_{story}"))
    }

    fn product(&self) -> &str {
        self.product.as_deref().unwrap_or("pdt_pro")
    }

    fn price(&self) -> i64 {
        match self.product() {
            "pdt_team" => 4900,
            "pdt_lifetime" => 29900,
            _ => 1900,
        }
    }

    /// With 20% tax.
    fn total(&self) -> i64 {
        self.price() * 6 / 5
    }
}

fn billing() -> Value {
    json!({"country": "GB", "state": "England", "city": "Leeds", "street": "2 Sample Road", "zipcode": "LS1 1AA"})
}

fn time(time: DateTime<Utc>) -> String {
    time.to_rfc3339_opts(SecondsFormat::Micros, true)
}
