//! All that the simulated Dodo knows.

use std::collections::BTreeMap;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::objects::{self, new_id, time};

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct World {
    /// By the plural in their path, oldest first.
    pub objects: BTreeMap<String, Vec<Value>>,
    /// What a subscription's card does when charged, unless it pays.
    pub cards: BTreeMap<String, Card>,
    /// The request of each subscription's plan change that awaits its payment.
    pub pending_changes: BTreeMap<String, Value>,
    /// And of each change that waits for the billing date.
    pub scheduled_requests: BTreeMap<String, Value>,
    /// What comes off each subscription's renewals: codes, and credit for unused time.
    pub discount_codes: BTreeMap<String, Value>,
    pub credits: BTreeMap<String, i64>,
    pub quirks: Quirks,
    /// The URL and the secret of the last endpoint on loopback that the API made.
    pub made_receiver: Option<(String, String)>,
    /// The first reply to each idempotency key.
    pub replies: BTreeMap<String, Answer>,
    /// Events that no receiver has taken yet, each with its webhook id.
    pub outbox: Vec<(String, Value)>,
    #[serde(skip)]
    pub now: DateTime<Utc>,
}

/// What differs between accounts, or is not documented.
#[derive(Serialize, Deserialize)]
pub struct Quirks {
    /// The code of the 403 that checkouts get, such as `MERCHANT_NOT_LIVE`.
    pub barred_as: Option<String>,
    /// The last page of payments that can be asked for, and whether a later one repeats it or is refused.
    pub last_page: usize,
    pub repeats_last_page: bool,
}

impl Default for Quirks {
    fn default() -> Self {
        Self { barred_as: None, last_page: 100, repeats_last_page: false }
    }
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Card {
    Declines,
    /// As Indian cards do, it leaves the payment processing.
    Stalls,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Refusal {
    pub status: u16,
    pub code: String,
    pub message: String,
}

pub type Answer<T = Value> = Result<T, Refusal>;

pub fn refuse<T>(status: u16, code: &str, message: impl ToString) -> Answer<T> {
    Err(Refusal { status, code: code.into(), message: message.to_string() })
}

pub fn invalid<T>(message: impl ToString) -> Answer<T> {
    refuse(422, "INVALID_REQUEST_BODY", message)
}

impl World {
    pub(super) fn new() -> Self {
        Self { objects: [("products".into(), objects::catalog())].into(), ..Self::default() }
    }

    pub fn all(&self, kind: &str) -> &[Value] {
        self.objects.get(kind).map_or(&[], Vec::as_slice)
    }

    pub fn get(&self, kind: &str, id: &Value) -> Answer {
        let key = id_field(kind);
        match self.all(kind).iter().find(|object| object[&key] == *id) {
            Some(object) => Ok(object.clone()),
            None => refuse(404, "NOT_FOUND", format!("there is no {key} {id}")),
        }
    }

    pub fn put(&mut self, kind: &str, object: Value) {
        let (objects, key) = (self.objects.entry(kind.into()).or_default(), id_field(kind));
        match objects.iter_mut().find(|known| known[&key] == object[&key]) {
            Some(known) => *known = object,
            None => objects.push(object),
        }
    }

    /// Takes over the object of an event that came from elsewhere, and sends nothing.
    pub fn remember(&mut self, event_type: &str, data: &Value) {
        let kind = event_type.split('.').next().unwrap_or_default();
        if data["customer"].is_object() {
            let known = self.get("customers", &data["customer"]["customer_id"]);
            let customer = known.unwrap_or_else(|_| objects::customer(&Value::Null, self.now));
            self.put("customers", objects::with(customer, data["customer"].clone()));
        }
        if data.is_object() && matches!(kind, "subscription" | "payment" | "refund" | "dispute") {
            self.put(&format!("{kind}s"), data.clone());
        }
    }

    /// Stores the object, and queues an event of each name. `kind` is singular.
    pub fn announce(&mut self, kind: &str, names: &[&str], object: &Value) {
        self.put(&format!("{kind}s"), object.clone());
        let data = objects::with(object.clone(), json!({"payload_type": kind[..1].to_uppercase() + &kind[1..]}));
        for name in names.iter().chain((kind == "subscription").then_some(&"updated")) {
            let event = json!({
                "business_id": objects::BUSINESS, "type": format!("{kind}.{name}"), "timestamp": time(self.now), "data": data,
            });
            self.outbox.push((new_id("msg"), event));
        }
    }
}

fn id_field(kind: &str) -> String {
    match kind {
        "checkouts" | "pages" | "webhooks" => "id".into(),
        _ => format!("{}_id", kind.trim_end_matches('s')),
    }
}
