//! Events as Dodo sends them, signed by code that shares nothing with the service's.

use std::sync::{
    LazyLock,
    atomic::{AtomicUsize, Ordering},
};

use aws_lc_rs::hmac;
use base64::{Engine, engine::general_purpose::STANDARD};
use chrono::{DateTime, SecondsFormat, TimeDelta, Utc};
use serde_json::{Value, json};

pub const SECRET: &str = "whsec_dGhlLXRlc3RzLXNpZ25pbmctc2VjcmV0";
pub const HOUR: i64 = 3600;
pub const DAY: i64 = 24 * HOUR;

/// This many seconds after the test run began.
pub fn at(seconds: i64) -> String {
    static START: LazyLock<DateTime<Utc>> = LazyLock::new(Utc::now);
    (*START + TimeDelta::seconds(seconds)).to_rfc3339_opts(SecondsFormat::Secs, true)
}

#[derive(Clone, Debug)]
pub struct Event {
    pub id: String,
    pub body: Value,
}

impl Event {
    pub fn new(event_type: &str, data: Value) -> Self {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        let body = json!({"business_id": "bus_1", "type": event_type, "timestamp": at(-HOUR), "data": data});
        Self { id: format!("msg_{:08}", NEXT.fetch_add(1, Ordering::Relaxed)), body }
    }

    /// `sub_<who>` of the customer `cus_<who>`, for `pdt_pro`.
    pub fn subscription(name: &str, who: &str) -> Self {
        let status = if matches!(name, "renewed" | "updated" | "plan_changed" | "unpaused") { "active" } else { name };
        let data = json!({
            "payload_type": "Subscription", "subscription_id": format!("sub_{who}"), "status": status,
            "customer": customer(who), "billing": {"country": "FR", "city": "Lyon"}, "metadata": {},
            "product_id": "pdt_pro", "quantity": 1, "currency": "EUR", "recurring_pre_tax_amount": 1500,
            "tax_inclusive": false, "on_demand": false, "addons": [], "discount_id": null, "trial_period_days": 0,
            "payment_frequency_interval": "Month", "payment_frequency_count": 1,
            "subscription_period_interval": "Year", "subscription_period_count": 10,
            "created_at": at(-40 * DAY), "previous_billing_date": at(-10 * DAY), "next_billing_date": at(20 * DAY),
            "cancel_at_next_billing_date": false, "cancelled_at": (status == "cancelled").then(|| at(-HOUR)),
            "expires_at": at(3000 * DAY),
        });
        Self::new(&format!("subscription.{name}"), data)
    }

    /// `pay_<who>`, for `sub_<who>`.
    pub fn payment(name: &str, who: &str) -> Self {
        let data = json!({
            "payload_type": "Payment", "payment_id": format!("pay_{who}"), "status": name,
            "subscription_id": format!("sub_{who}"), "product_cart": null,
            "customer": customer(who), "billing": {"country": "FR", "city": "Lyon"}, "metadata": {},
            "total_amount": 1800, "tax": 300, "currency": "EUR", "created_at": at(-10 * DAY), "updated_at": null,
            "settlement_amount": 1950, "settlement_tax": 325, "settlement_currency": "USD",
            "payment_method": "card", "card_network": "VISA", "card_last_four": "1881", "card_type": "DEBIT",
            "business_id": "bus_1", "brand_id": "brd_1", "refunds": [], "disputes": [],
        });
        Self::new(&format!("payment.{name}"), data)
    }

    /// `pay_<who>`, for one product and no subscription.
    pub fn purchase(product: &str, who: &str) -> Self {
        let cart = json!([{"product_id": product, "quantity": 1}]);
        Self::payment("succeeded", who).with(json!({"subscription_id": null, "product_cart": cart}))
    }

    /// All of `pay_<who>`.
    pub fn refund(name: &str, who: &str) -> Self {
        let data = json!({
            "payload_type": "Refund", "refund_id": format!("ref_{who}"), "payment_id": format!("pay_{who}"),
            "status": name, "is_partial": false, "amount": 1800, "currency": "EUR", "reason": "asked",
            "customer": customer(who), "metadata": {}, "business_id": "bus_1", "created_at": at(-DAY),
        });
        Self::new(&format!("refund.{name}"), data)
    }

    /// Of `pay_<who>`.
    pub fn dispute(name: &str, who: &str) -> Self {
        let data = json!({
            "payload_type": "Dispute", "dispute_id": format!("dis_{who}"), "payment_id": format!("pay_{who}"),
            "dispute_status": format!("dispute_{name}"), "dispute_stage": "dispute", "amount": "1800",
            "currency": "EUR", "remarks": "not recognised", "business_id": "bus_1", "created_at": at(-DAY),
        });
        Self::new(&format!("dispute.{name}"), data)
    }

    pub fn at(mut self, seconds: i64) -> Self {
        self.body["timestamp"] = at(seconds).into();
        self
    }

    /// Sets fields of `data`.
    pub fn with(mut self, fields: Value) -> Self {
        self.body["data"].as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
        self
    }

    /// Sets a subscription's billing dates.
    pub fn billed(self, from: i64, to: i64) -> Self {
        self.with(json!({"previous_billing_date": at(from), "next_billing_date": at(to)}))
    }

    /// Sets a subscription's product to `pdt_<plan>`.
    pub fn on(self, plan: &str) -> Self {
        self.with(json!({"product_id": format!("pdt_{plan}")}))
    }

    pub fn without(mut self, field: &str) -> Self {
        self.body["data"].as_object_mut().unwrap().remove(field);
        self
    }

    /// Names the user in the metadata.
    pub fn by(self, user: &str) -> Self {
        self.with(json!({"metadata": {"supabase_user_id": user}}))
    }

    pub fn data(&self) -> Value {
        self.body["data"].clone()
    }
}

pub fn customer(who: &str) -> Value {
    json!({"customer_id": format!("cus_{who}"), "email": format!("{who}@example.com"), "name": format!("Buyer {who}")})
}

pub fn signed_headers(secret: &str, id: &str, sent_at: i64, body: &[u8]) -> [(&'static str, String); 3] {
    let key = hmac::Key::new(hmac::HMAC_SHA256, &STANDARD.decode(secret.trim_start_matches("whsec_")).unwrap());
    let signature = STANDARD.encode(hmac::sign(&key, &[format!("{id}.{sent_at}.").as_bytes(), body].concat()));
    [
        ("webhook-id", id.into()),
        ("webhook-timestamp", sent_at.to_string()),
        ("webhook-signature", format!("v1,{signature}")),
    ]
}
