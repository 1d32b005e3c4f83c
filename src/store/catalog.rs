//! Queries about what is for sale.

use serde::{Deserialize, Serialize, de::DeserializeOwned, de::IgnoredAny};
use serde_json::{json, value::RawValue};

use super::{Result, Store, due_work::Job, parse, upsert::Upsert};

/// A row of `products`.
#[derive(Default, Serialize)]
pub struct Product {
    pub product_id: String,
    pub status: String,
    pub name: Option<String>,
    pub is_recurring: Option<bool>,
    pub price: Option<i64>,
    pub currency: Option<String>,
    pub interval: Option<String>,
    pub interval_count: Option<i32>,
    pub trial_period_days: Option<i32>,
    pub trial_amount: Option<i64>,
    pub discount_bps: Option<i32>,
    pub tax_inclusive: Option<bool>,
    pub pay_what_you_want: Option<bool>,
    pub is_usage_based: Option<bool>,
    pub varies_by_country: Option<bool>,
    pub fetched_at: String,
    /// Its term ends with its first cycle. Known only as it is fetched.
    #[serde(skip)]
    pub never_renews: bool,
}

#[derive(Deserialize)]
pub struct Sold {
    #[serde(rename = "sold")]
    pub product_ids: Vec<String>,
    /// Those of them that are in `packs`.
    pub pack_ids: Vec<String>,
    /// Those whose `on_sale` is cleared.
    pub retired_ids: Vec<String>,
    /// Whether one of their prices is missing or old.
    pub is_stale: bool,
    has_one_time: bool,
}

impl Store {
    /// The parts of `billing_catalog()` that `T` names.
    pub async fn catalog<T: DeserializeOwned>(&self) -> Result<T> {
        self.call("billing_catalog", json!({})).await
    }

    /// The whole catalog, for a request. It gets the known prices, and has stale ones fetched for the next.
    pub async fn catalog_to_show(&self) -> Result<Box<RawValue>> {
        let catalog: Box<RawValue> = self.catalog().await?;
        self.want_prices_if(parse::<Sold>(catalog.get().as_bytes())?.is_stale);
        Ok(catalog)
    }

    pub(super) fn want_prices_if(&self, are_stale: bool) {
        if are_stale {
            self.activity.wake(Job::Prices);
        }
    }

    /// Adds the tier, or changes its rank.
    pub async fn rank_tier(&self, name: &str, rank: i32) -> Result<()> {
        self.fetch::<IgnoredAny>(self.rest.from("tiers").upsert(json!({"name": name, "rank": rank}).to_string()))
            .await
            .map(drop)
    }

    pub async fn map_product(&self, product_id: &str, tier: &str) -> Result<()> {
        self.fetch::<IgnoredAny>(
            self.rest.from("plans").upsert(json!({"product_id": product_id, "tier": tier}).to_string()),
        )
        .await
        .map(drop)
    }

    pub async fn sells_one_time_products(&self) -> Result<bool> {
        self.catalog().await.map(|sold: Sold| sold.has_one_time)
    }

    /// They must be in the order of their ids, which must differ.
    pub async fn save_products(&self, products: &[&Product]) -> Result<()> {
        let (known, unknown): (Vec<&Product>, Vec<_>) =
            products.iter().partition(|product| product.status != "unknown");
        let described = "product_id,status,name,price,currency,interval,interval_count,trial_period_days,fetched_at,\
            trial_amount,discount_bps,tax_inclusive,pay_what_you_want,is_usage_based,varies_by_country";
        // Access rests on a product's kind, so a key for the wrong mode must not blank it.
        for (columns, rows) in [(&format!("{described},is_recurring")[..], known), (described, unknown)] {
            let upsert = Upsert { table: "products", on_conflict: "product_id", columns, returning: None };
            self.upsert::<IgnoredAny>(&upsert, &rows).await.results.into_iter().collect::<Result<()>>()?;
        }
        Ok(())
    }
}
