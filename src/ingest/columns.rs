//! Which of Dodo's fields goes in which column, and how strictly it is read.

use chrono::{DateTime, Datelike, SecondsFormat, Utc};
use serde_json::Value;

use self::{Kind::*, Need::*};
use crate::dodo::{Object, event::MAX_ID_BYTES};

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Id,
    Text,
    Money,
    Count,
    Flag,
    Time,
    Json,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Need {
    /// The row is meaningless without it.
    Required,
    /// May be absent, but access or money rests on it, so an unreadable value fails the event.
    Strict,
    /// Only describes. An unreadable value becomes null, and the log keeps the original.
    Loose,
}

pub struct Column {
    pub name: &'static str,
    /// The object's field, or with `customer.` that of its customer.
    pub field: &'static str,
    pub kind: Kind,
    pub need: Need,
}

const fn same(name: &'static str, kind: Kind, need: Need) -> Column {
    from(name, name, kind, need)
}

const fn from(name: &'static str, field: &'static str, kind: Kind, need: Need) -> Column {
    Column { name, field, kind, need }
}

/// The key comes first.
pub fn columns(object: Object) -> &'static [Column] {
    match object {
        Object::Customer => CUSTOMER,
        Object::Subscription => SUBSCRIPTION,
        Object::Payment => PAYMENT,
        Object::Refund => REFUND,
        Object::Dispute => DISPUTE,
    }
}

const CUSTOMER: &[Column] =
    &[from("dodo_customer_id", "customer_id", Id, Required), same("email", Text, Loose), same("name", Text, Loose)];

const SUBSCRIPTION: &[Column] = &[
    same("subscription_id", Id, Required),
    same("status", Id, Required),
    same("product_id", Id, Required),
    from("customer_id", "customer.customer_id", Id, Required),
    from("customer_name", "customer.name", Text, Loose),
    from("customer_email", "customer.email", Text, Loose),
    same("quantity", Count, Strict),
    same("currency", Text, Loose),
    same("recurring_pre_tax_amount", Money, Strict),
    same("tax_inclusive", Flag, Loose),
    from("payment_period_interval", "payment_frequency_interval", Text, Loose),
    same("payment_frequency_count", Count, Loose),
    same("subscription_period_interval", Text, Loose),
    same("subscription_period_count", Count, Loose),
    same("trial_period_days", Count, Loose),
    same("created_at", Time, Strict),
    same("previous_billing_date", Time, Loose),
    same("next_billing_date", Time, Strict),
    same("cancel_at_next_billing_date", Flag, Strict),
    same("cancelled_at", Time, Loose),
    same("past_due_ends_at", Time, Strict),
    same("paused_at", Time, Loose),
    same("expires_at", Time, Loose),
    same("discount_id", Text, Loose),
    same("on_demand", Flag, Loose),
    same("billing", Json, Loose),
    same("addons", Json, Loose),
    same("scheduled_change", Json, Loose),
    same("has_payment_method", Flag, Loose),
    same("payment_method_id", Text, Loose),
    same("trial_amount", Money, Loose),
    same("metadata", Json, Loose),
];

const PAYMENT: &[Column] = &[
    same("payment_id", Id, Required),
    same("status", Id, Required),
    from("customer_id", "customer.customer_id", Id, Required),
    from("customer_name", "customer.name", Text, Loose),
    from("customer_email", "customer.email", Text, Loose),
    same("subscription_id", Id, Strict),
    same("subscription_ids", Json, Loose),
    same("product_cart", Json, Loose),
    same("total_amount", Money, Strict),
    same("is_update_payment_method", Flag, Loose),
    same("charge_type", Text, Loose),
    same("tax", Money, Loose),
    same("currency", Text, Loose),
    same("settlement_amount", Money, Loose),
    same("settlement_tax", Money, Loose),
    same("settlement_currency", Text, Loose),
    same("refund_status", Text, Loose),
    same("refunds", Json, Loose),
    same("disputes", Json, Loose),
    same("payment_method", Text, Loose),
    same("payment_method_type", Text, Loose),
    same("card_issuing_country", Text, Loose),
    same("card_last_four", Text, Loose),
    same("card_network", Text, Loose),
    same("card_type", Text, Loose),
    same("error_code", Text, Loose),
    same("error_message", Text, Loose),
    same("business_id", Text, Loose),
    same("brand_id", Text, Loose),
    same("discount_id", Text, Loose),
    same("payment_link", Text, Loose),
    same("invoice_url", Text, Loose),
    from("digital_product_delivered", "digital_products_delivered", Flag, Loose),
    same("billing", Json, Loose),
    same("metadata", Json, Loose),
    same("created_at", Time, Loose),
    same("updated_at", Time, Loose),
];

const REFUND: &[Column] = &[
    same("refund_id", Id, Required),
    same("status", Id, Required),
    same("payment_id", Id, Required),
    same("amount", Money, Strict),
    same("currency", Text, Loose),
    same("is_partial", Flag, Strict),
    same("reason", Text, Loose),
    from("customer_id", "customer.customer_id", Id, Loose),
    same("business_id", Text, Loose),
    same("brand_id", Text, Loose),
    same("metadata", Json, Loose),
    same("created_at", Time, Loose),
];

const DISPUTE: &[Column] = &[
    same("dispute_id", Id, Required),
    same("dispute_status", Id, Required),
    same("payment_id", Id, Required),
    same("dispute_stage", Text, Loose),
    // Sent as text of an undocumented form, and a lost dispute must count whatever its amount says.
    same("amount", Money, Loose),
    same("currency", Text, Loose),
    same("is_resolved_by_rdr", Flag, Loose),
    same("remarks", Text, Loose),
    same("business_id", Text, Loose),
    same("created_at", Time, Loose),
];

impl Kind {
    /// A scalar as its column stores it, or `None` if it cannot be read that way.
    pub fn read(self, value: &Value) -> Option<Value> {
        match (self, value) {
            (_, Value::Null) | (Text, Value::String(_)) | (Flag, Value::Bool(_)) => Some(value.clone()),
            (_, Value::String(text)) if text.is_empty() => Some(Value::Null),
            (Id, Value::String(text)) if text.len() <= MAX_ID_BYTES => Some(value.clone()),
            (Text, Value::Number(number)) => Some(number.to_string().into()),
            (Money, _) => whole_number(value).map(Value::from),
            (Count, _) => i32::try_from(whole_number(value)?).ok().map(Value::from),
            (Flag, Value::String(text)) => text.parse::<bool>().ok().map(Value::from),
            (Time, _) => time(value).map(time_value),
            _ => None,
        }
    }

    pub fn description(self) -> &'static str {
        match self {
            Id => "text of at most 255 bytes",
            Text => "text",
            Money => "a whole amount in the currency's smallest unit",
            Count => "a whole number below 2^31",
            Flag => "true or false",
            Time => "an RFC 3339 time",
            Json => "JSON",
        }
    }
}

/// Takes `19`, `19.0`, `"19"` and `"19.00"`. A fraction is refused: its unit would be a guess.
fn whole_number(value: &Value) -> Option<i64> {
    let parse = |text: &str| {
        let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
        whole.parse().ok().filter(|_| fraction.bytes().all(|digit| digit == b'0'))
    };
    match value {
        Value::Number(number) => number.as_i64().or_else(|| parse(&number.to_string())),
        Value::String(text) => parse(text),
        _ => None,
    }
}

pub fn time(value: &Value) -> Option<DateTime<Utc>> {
    let time = DateTime::parse_from_rfc3339(value.as_str()?).ok()?.to_utc();
    // Cut to Postgres's microseconds here, so that both sides agree on what is a tie.
    DateTime::from_timestamp_micros(time.timestamp_micros()).filter(|time| (1..=9999).contains(&time.year()))
}

/// Fixed width, so the text sorts as the time does.
pub fn time_value(time: DateTime<Utc>) -> Value {
    time.to_rfc3339_opts(SecondsFormat::Micros, true).into()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn money_is_exact_or_refused() {
        for amount in [json!(5_000_000_001_i64), json!(5_000_000_001.0), json!("5000000001"), json!("5000000001.00")] {
            assert_eq!(Money.read(&amount), Some(json!(5_000_000_001_i64)), "{amount}");
        }
        for amount in [json!(19.99), json!("19.99"), json!(1e30), json!(u64::MAX), json!("many"), json!([1])] {
            assert_eq!(Money.read(&amount), None, "{amount}");
        }
        assert_eq!(Count.read(&json!(1_i64 << 31)), None);
    }

    #[test]
    fn times_become_utc_microseconds_that_postgres_takes() {
        assert_eq!(
            Time.read(&json!("2027-01-01T05:30:00.123456789+05:30")),
            Some(json!("2027-01-01T00:00:00.123456Z"))
        );
        for time in
            [json!("now"), json!("0000-01-01T00:00:00Z"), json!("9999-12-31T23:00:00-05:00"), json!(1_800_000_000)]
        {
            assert_eq!(Time.read(&time), None, "{time}");
        }
    }
}
