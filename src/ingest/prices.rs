//! Fetches Dodo's products, for which it has no webhook.

use std::collections::BTreeMap;

use chrono::Utc;
use serde_json::{Value, value::RawValue};

use super::{columns::Kind, import::ImportError};
use crate::{
    dodo::{
        api::{Api, ApiError, paging::Pages},
        days_in,
        json::Fields,
    },
    store::{
        Store,
        catalog::{Product, Sold},
    },
};

/// Dodo's products by id, and as `unknown` each of `sold` that is not among them.
pub async fn fetch(dodo: &Api, sold: &[String]) -> Result<BTreeMap<String, Product>, ApiError> {
    let (mut products, fetched_at) = (BTreeMap::new(), Utc::now().to_rfc3339());
    for (status, filter) in [("listed", None), ("archived", Some(("archived", "true")))] {
        let mut pages = Pages::of(dodo, "products", filter);
        while let Some(page) = pages.next().await? {
            for product in page.value.iter().filter_map(|item| read(item)) {
                let product = Product { status: status.into(), fetched_at: fetched_at.clone(), ..product };
                products.entry(product.product_id.clone()).or_insert(product);
            }
        }
    }
    for id in sold {
        let unknown = Product {
            product_id: id.clone(),
            status: "unknown".into(),
            fetched_at: fetched_at.clone(),
            ..Product::default()
        };
        products.entry(id.clone()).or_insert(unknown);
    }
    Ok(products)
}

/// Fetches and stores them.
pub async fn import(dodo: &Api, store: &Store) -> Result<BTreeMap<String, Product>, ImportError> {
    let products = fetch(dodo, &store.catalog::<Sold>().await?.product_ids).await?;
    store.save_products(&Vec::from_iter(products.values())).await?;
    Ok(products)
}

/// A list's item. What cannot be read is left null.
fn read(item: &RawValue) -> Option<Product> {
    let fields = Fields::of(item, |_| true);
    let detail = Fields::of(fields.raw("price_detail").unwrap_or(RawValue::NULL), |_| true);
    let value = |kind: Kind, names: &[&str]| {
        let candidates = [&detail, &fields].into_iter().flat_map(|object| names.iter().map(|name| object.scalar(name)));
        candidates.filter_map(|value| kind.read(&value)).find(|value| !value.is_null()).unwrap_or(Value::Null)
    };
    let text = |name| value(Kind::Text, &[name]).as_str().map(str::to_owned);
    let count = |name| value(Kind::Count, &[name]).as_i64().map(|count| count as i32);
    let flag = |name| value(Kind::Flag, &[name]).as_bool() == Some(true);
    let days = |interval, times| days_in(&text(interval)?, count(times)?.into());
    let (cycle, term) = (
        days("payment_frequency_interval", "payment_frequency_count"),
        days("subscription_period_interval", "subscription_period_count"),
    );
    Some(Product {
        product_id: value(Kind::Id, &["product_id"]).as_str()?.to_owned(),
        name: text("name"),
        is_recurring: value(Kind::Flag, &["is_recurring"]).as_bool(),
        // A usage-based product has only the second.
        price: value(Kind::Money, &["price", "fixed_price"]).as_i64(),
        currency: text("currency"),
        interval: text("payment_frequency_interval").map(|interval| interval.to_lowercase()),
        interval_count: count("payment_frequency_count"),
        trial_period_days: count("trial_period_days"),
        trial_amount: value(Kind::Money, &["trial_amount"]).as_i64().or(Some(0)),
        // The older field is in whole percent.
        discount_bps: count("discount_bps").or(Some(count("discount").unwrap_or(0).saturating_mul(100))),
        tax_inclusive: Some(flag("tax_inclusive")),
        pay_what_you_want: Some(flag("pay_what_you_want")),
        is_usage_based: Some(text("type").is_some_and(|kind| kind == "usage_based_price")),
        varies_by_country: Some(
            flag("purchasing_power_parity") || text("pricing_mode").is_some_and(|mode| mode.starts_with("by_")),
        ),
        never_renews: term.is_some() && term <= cycle,
        ..Product::default()
    })
}
