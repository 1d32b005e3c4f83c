//! The app's own products, for the simulator to sell: from `--products`, or else at a default price.

use std::{collections::HashSet, fs, num::NonZeroU16, path::Path};

use anyhow::{Context, ensure};
use serde::{Deserialize, Deserializer, de::Error};
use serde_json::{Value, json};

use super::simulator::objects::{product, with};

/// With the names that `/plans` has.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    product_id: String,
    name: Option<String>,
    price: u32,
    #[serde(default, deserialize_with = "currency")]
    currency: Option<String>,
    interval: Option<Interval>,
    interval_count: Option<NonZeroU16>,
    trial_period_days: Option<u16>,
    trial_amount: Option<u32>,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Interval {
    Day,
    Week,
    Month,
    Year,
}

fn currency<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<String>, D::Error> {
    match Option::<String>::deserialize(deserializer)? {
        Some(code) if code.len() != 3 || !code.bytes().all(|byte| byte.is_ascii_alphabetic()) => {
            Err(D::Error::custom("currency must be three letters, such as USD,"))
        }
        code => Ok(code.map(|code| code.to_uppercase())),
    }
}

pub fn read(path: &Path) -> anyhow::Result<Vec<Value>> {
    let bytes = fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    let help = || format!("{} must be a JSON list of products, with whole prices in the smallest unit", path.display());
    let entries: Vec<Entry> = serde_json::from_str(&encoding_rs::UTF_8.decode(&bytes).0).with_context(help)?;
    let mut ids = HashSet::new();
    let convert = |(index, entry): (usize, Entry)| {
        let Entry { product_id: id, name, price, currency, interval, interval_count, trial_period_days, trial_amount } =
            entry;
        let place = format!("{}, product {} ({id})", path.display(), index + 1);
        ensure!(!id.trim().is_empty() && ids.insert(id.clone()), "{place}: product_id is empty, or is there twice");
        let is_plain =
            interval_count.is_none() && trial_period_days.unwrap_or(0) == 0 && trial_amount.unwrap_or(0) == 0;
        ensure!(interval.is_some() || is_plain, "{place}: interval_count and a trial need an interval");
        ensure!(trial_period_days <= Some(10_000), "{place}: Dodo's longest trial is 10,000 days");

        let interval = interval.map(|interval| format!("{interval:?}"));
        let mut made = product(&id, name.as_deref().unwrap_or(&id), price.into(), interval.as_deref());
        made["price"]["currency"] = currency.as_deref().unwrap_or("USD").into();
        if interval.is_some() {
            let cycle = json!({
                "payment_frequency_count": interval_count.map_or(1, NonZeroU16::get),
                "trial_period_days": trial_period_days.unwrap_or(0), "trial_amount": trial_amount,
            });
            made["price"] = with(made["price"].take(), cycle);
        }
        Ok(made)
    };
    entries.into_iter().enumerate().map(convert).collect()
}

/// The parts of the catalog that say what is sold.
#[derive(Deserialize)]
pub struct Catalog {
    tiers: Vec<Tier>,
    pack_ids: Vec<String>,
    pass_ids: Vec<String>,
}

#[derive(Deserialize)]
struct Tier {
    name: String,
    product_ids: Vec<String>,
}

impl Catalog {
    /// A pack costs $5, and each tier $10 a month more than the one below. A pass costs that once.
    pub fn default_products(&self) -> Vec<Value> {
        let packs = self.pack_ids.iter().map(|id| product(id, id, 500, None));
        let tiers = self.tiers.iter().filter(|tier| !tier.product_ids.is_empty()).zip(1..);
        let plans = tiers.flat_map(|(tier, step)| {
            tier.product_ids
                .iter()
                .map(move |id| product(id, &tier.name, step * 1000, (!self.pass_ids.contains(id)).then_some("Month")))
        });
        packs.chain(plans).collect()
    }
}

#[test]
fn a_pass_is_a_one_time_product() {
    let catalog =
        json!({"tiers": [{"name": "pro", "product_ids": ["plan", "pass"]}], "pack_ids": [], "pass_ids": ["pass"]});
    let products = serde_json::from_value::<Catalog>(catalog).unwrap().default_products();
    assert_eq!([&products[0]["is_recurring"], &products[1]["is_recurring"]], [true, false]);
}
