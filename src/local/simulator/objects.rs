//! Dodo's objects, in its shapes.

use chrono::{DateTime, Months, SecondsFormat, TimeDelta, Utc};
use rand::distr::{Alphanumeric, SampleString};
use serde_json::{Value, json};

pub const BUSINESS: &str = "bus_demo";

/// The products of a new world.
pub fn catalog() -> Vec<Value> {
    vec![
        product("pdt_pro", "Pro", 1900, Some("Month")),
        product("pdt_team", "Team", 4900, Some("Month")),
        product("pdt_lifetime", "Pro for life", 29900, None),
        product("pdt_credits", "200 generations", 900, None),
    ]
}

/// As `GET /products/{id}` has it.
pub fn product(id: &str, name: &str, amount: i64, interval: Option<&str>) -> Value {
    let price = json!({
        "type": "one_time_price", "price": amount, "currency": "USD", "tax_inclusive": false, "discount": 0,
        "purchasing_power_parity": false,
    });
    let cycle = interval.map_or(json!({}), |interval| {
        json!({
            "type": "recurring_price", "payment_frequency_interval": interval, "payment_frequency_count": 1,
            "subscription_period_interval": "Year", "subscription_period_count": 10, "trial_period_days": 0,
        })
    });
    json!({
        "product_id": id, "name": name, "is_recurring": interval.is_some(), "price": with(price, cycle),
        "business_id": BUSINESS, "brand_id": BUSINESS, "tax_category": "saas", "metadata": {}, "entitlements": [],
        "credit_entitlements": [], "license_key_enabled": false,
        "created_at": time(DateTime::UNIX_EPOCH), "updated_at": time(DateTime::UNIX_EPOCH),
    })
}

pub fn customer(given: &Value, now: DateTime<Utc>) -> Value {
    json!({
        "customer_id": new_id("cus"), "business_id": BUSINESS, "created_at": time(now), "email": given["email"],
        "name": given["name"], "phone_number": given["phone_number"], "metadata": or_empty(&given["metadata"]),
    })
}

pub fn subscription(product: &Value, quantity: i64, customer: &Value, metadata: &Value, now: DateTime<Utc>) -> Value {
    let trial_days = whole(&product["price"]["trial_period_days"]);
    let has_card = trial_days == 0 || product["price"]["trial_payment_method_optional"] != true;
    let new = json!({
        "subscription_id": new_id("sub"), "status": "active", "brand_id": BUSINESS, "created_at": time(now),
        "customer": embedded(customer), "billing": billing(), "metadata": or_empty(metadata),
        "trial_period_days": trial_days, "previous_billing_date": time(now),
        "cancel_at_next_billing_date": false, "cancelled_at": null, "paused_at": null,
        "scheduled_change": null, "on_demand": false, "tax_inclusive": false, "discount_id": null,
        "has_payment_method": has_card, "payment_method_id": has_card.then(|| new_id("pm")),
        "discounts": [], "addons": [], "meters": [], "credit_entitlement_cart": [], "meter_credit_entitlement_cart": [],
    });
    let mut new = on_plan(new, product, quantity);
    if trial_days > 0 && !product["price"]["trial_amount"].is_null() {
        new["trial_amount"] = product["price"]["trial_amount"].clone();
    }
    let next = if trial_days > 0 { now + TimeDelta::days(trial_days) } else { after_a_cycle(&new, now) };
    let term_end = after(&new, "subscription_period", now + TimeDelta::days(trial_days));
    with(new, json!({"next_billing_date": time(next), "expires_at": time(term_end)}))
}

pub fn on_plan(subscription: Value, product: &Value, quantity: i64) -> Value {
    let price = &product["price"];
    let plan = json!({
        "product_id": product["product_id"], "quantity": quantity, "currency": price["currency"],
        "recurring_pre_tax_amount": cost(product, quantity),
        "payment_frequency_interval": price["payment_frequency_interval"],
        "payment_frequency_count": price["payment_frequency_count"],
        "subscription_period_interval": price["subscription_period_interval"],
        "subscription_period_count": price["subscription_period_count"],
    });
    with(subscription, plan)
}

pub fn after_a_cycle(subscription: &Value, start: DateTime<Utc>) -> DateTime<Utc> {
    after(subscription, "payment_frequency", start)
}

/// `span` is what the names of a count and an interval begin with.
fn after(subscription: &Value, span: &str, start: DateTime<Utc>) -> DateTime<Utc> {
    let count = whole(&subscription[format!("{span}_count")]).clamp(1, 1000) as u32;
    match text(&subscription[format!("{span}_interval")]) {
        "Day" => start + TimeDelta::days(count.into()),
        "Week" => start + TimeDelta::weeks(count.into()),
        "Year" => start + Months::new(count * 12),
        _ => start + Months::new(count),
    }
}

/// `payer` has the `customer`, `currency` and `metadata`, and a `subscription_id` if it is a subscription.
pub fn payment(payer: &Value, before_tax: i64, status: &str, now: DateTime<Utc>) -> Value {
    let (total, tax, has_failed) = (with_tax(before_tax), with_tax(before_tax) - before_tax, status == "failed");
    let currency = payer["currency"].as_str().unwrap_or("USD");
    let card = json!({
        "payment_method": "card", "payment_method_type": "credit", "card_holder_name": payer["customer"]["name"],
        "card_network": "VISA", "card_last_four": "4242", "card_type": "CREDIT", "card_issuing_country": "GB",
        "error_code": has_failed.then_some("INSUFFICIENT_FUNDS"),
        "error_message": has_failed.then_some("The card has insufficient funds"),
    });
    let payment = json!({
        "payment_id": new_id("pay"), "status": status, "business_id": BUSINESS, "brand_id": BUSINESS,
        "subscription_id": payer["subscription_id"], "product_cart": null, "is_multi_subscription": false,
        "subscription_ids": Vec::from_iter(payer["subscription_id"].as_str()),
        "customer": embedded(&payer["customer"]), "billing": billing(), "metadata": or_empty(&payer["metadata"]),
        "currency": currency, "total_amount": total, "tax": tax, "created_at": time(now), "updated_at": null,
        "settlement_currency": currency, "settlement_amount": total, "settlement_tax": tax, "payment_provider": "dodo",
        "retry_attempt": 0, "is_update_payment_method": false, "digital_products_delivered": false,
        "refunds": [], "disputes": [], "refund_status": null,
    });
    with(payment, card)
}

/// Of all of a payment.
pub fn refund(payment: &Value, now: DateTime<Utc>) -> Value {
    json!({
        "refund_id": new_id("ref"), "payment_id": payment["payment_id"], "status": "succeeded", "is_partial": false,
        "amount": payment["total_amount"], "currency": payment["currency"], "reason": "Bought by mistake",
        "business_id": BUSINESS, "brand_id": BUSINESS, "created_at": time(now), "customer": payment["customer"], "metadata": {},
    })
}

/// Of all of a payment, as it is opened.
pub fn dispute(payment: &Value, now: DateTime<Utc>) -> Value {
    json!({
        "dispute_id": new_id("dis"), "payment_id": payment["payment_id"], "dispute_status": "dispute_opened",
        "dispute_stage": "dispute", "amount": payment["total_amount"].to_string(), "currency": payment["currency"],
        "business_id": BUSINESS, "created_at": time(now), "is_resolved_by_rdr": false, "remarks": null,
    })
}

/// After the product's own discount.
pub fn cost(product: &Value, quantity: i64) -> i64 {
    let price = &product["price"];
    let listed = price["price"].as_i64().unwrap_or(whole(&price["fixed_price"]));
    let basis_points = price["discount_bps"].as_i64().unwrap_or(whole(&price["discount"]) * 100);
    (listed - listed.saturating_mul(basis_points) / 10_000).saturating_mul(quantity)
}

/// Every buyer pays 20%.
pub fn with_tax(amount: i64) -> i64 {
    amount.saturating_add(amount / 5)
}

fn embedded(customer: &Value) -> Value {
    let field = |name: &str| (name.to_owned(), customer[name].clone());
    Value::from_iter(["customer_id", "email", "name", "phone_number"].map(field))
}

fn billing() -> Value {
    json!({"country": "GB", "state": "England", "city": "Leeds", "street": "2 Sample Road", "zipcode": "LS1 1AA"})
}

fn or_empty(metadata: &Value) -> Value {
    with(json!({}), metadata.clone())
}

/// Sets fields.
pub fn with(mut object: Value, fields: Value) -> Value {
    if let (Value::Object(object), Value::Object(fields)) = (&mut object, fields) {
        object.extend(fields);
    }
    object
}

/// Removes the fields that `names` lists, with spaces.
pub fn without(mut object: Value, names: &str) -> Value {
    if let Value::Object(object) = &mut object {
        object.retain(|name, _| !names.split_whitespace().any(|unwanted| unwanted == name));
    }
    object
}

pub fn new_id(prefix: &str) -> String {
    format!("{prefix}_{}", Alphanumeric.sample_string(&mut rand::rng(), 21))
}

pub fn time(time: DateTime<Utc>) -> String {
    time.to_rfc3339_opts(SecondsFormat::Micros, true)
}

pub fn moment(value: &Value) -> DateTime<Utc> {
    text(value).parse().unwrap_or_default()
}

pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

pub fn whole(value: &Value) -> i64 {
    value.as_i64().unwrap_or_default()
}

pub fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}
