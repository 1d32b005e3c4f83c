//! Which product buys which tier, and where a new tier ranks.

use std::collections::BTreeMap;

use anyhow::{Context, ensure};
use serde::Deserialize;

use super::ask;
use crate::{
    console::money,
    dodo::{api::Api, days_in},
    ingest::prices,
    store::{Store, catalog::Product},
};

/// The room that is left between new ranks, for tiers to come.
const STEP: i32 = 10;

#[derive(Deserialize)]
struct Catalog {
    tiers: Vec<Tier>,
    sold: Vec<String>,
}

#[derive(Deserialize)]
struct Tier {
    name: String,
    rank: i32,
    is_free: bool,
    product_ids: Vec<String>,
}

#[derive(Default)]
pub struct Plan {
    /// The tiers that are new or must move up, highest first, and whether each is new.
    ranks: Vec<(String, i32, bool)>,
    /// Each product's id, its description and its tier.
    mappings: Vec<(String, String, String)>,
    /// What is left as it is, and why.
    pub notes: Vec<String>,
}

impl Plan {
    pub async fn make(
        store: &Store,
        dodo: &Api,
        mut wanted: Vec<(String, String)>,
        remap: bool,
        is_asked: bool,
    ) -> anyhow::Result<Self> {
        let Catalog { mut tiers, sold } = store.catalog().await?;
        let products = prices::fetch(dodo, &[]).await.context("cannot list your products")?;
        let mut plan = Self::default();
        let is_unmapped = |it: &&Product| {
            it.status == "listed" && !sold.contains(&it.product_id) && wanted.iter().all(|(id, _)| *id != it.product_id)
        };
        let unmapped = Vec::from_iter(products.values().filter(is_unmapped));
        if is_asked && !unmapped.is_empty() {
            eprintln!(
                "Which tier does each product buy? Type a name, such as pro. Press Enter to skip a credit pack or another app's product."
            );
        }
        for product in unmapped {
            match if is_asked { ask(&format!("  {}: ", describe(product)))? } else { String::new() } {
                tier if tier.is_empty() => plan.notes.push(format!(
                    "Not mapped: {}. To map it, add --plan {}=TIER",
                    describe(product),
                    product.product_id
                )),
                tier => wanted.push((product.product_id.clone(), tier)),
            }
        }

        let mut new_tiers: BTreeMap<&String, Vec<String>> = BTreeMap::new();
        for (place, (id, tier)) in wanted.iter().enumerate() {
            let product = products.get(id).with_context(|| {
                format!("Dodo has no product {id}. Check the id, and that DODO_PAYMENTS_ENVIRONMENT is its mode")
            })?;
            ensure!(wanted.iter().all(|(other, its)| other != id || its == tier), "--plan gives {id} two tiers");
            match tiers.iter().find(|known| known.product_ids.contains(id)) {
                _ if wanted[..place].iter().any(|(earlier, _)| earlier == id) => {}
                Some(old) if old.name == *tier => {}
                Some(old) if !remap => plan
                    .notes
                    .push(format!("{id} still buys {}. To move it and its payers to {tier}, add --remap", old.name)),
                _ => {
                    plan.mappings.push((id.clone(), describe(product), tier.clone()));
                    new_tiers.entry(tier).or_default().push(id.clone());
                }
            }
        }

        let before: BTreeMap<_, _> = tiers.iter().map(|tier| (tier.name.clone(), tier.rank)).collect();
        let price = |ids: &[String]| ids.iter().filter_map(|id| price_for_ranking(products.get(id)?)).min();
        let mut new_tiers = Vec::from_iter(new_tiers.into_iter().filter(|(name, _)| !before.contains_key(*name)));
        new_tiers.sort_by_key(|(_, ids)| price(ids));
        for (name, product_ids) in new_tiers {
            let is_below = |tier: &Tier| match price(&tier.product_ids) {
                Some(its) => Some(its) <= price(&product_ids),
                // The two that a new database starts with.
                None => tier.is_free || tier.name == "paid",
            };
            let below = tiers.iter().filter(|tier| is_below(tier)).map(|tier| tier.rank).max().unwrap_or(0);
            let rank = make_room(&mut tiers, below);
            tiers.push(Tier { name: name.clone(), rank, is_free: false, product_ids });
        }
        tiers.sort_by_key(|tier| std::cmp::Reverse(tier.rank));
        let changed = tiers.into_iter().filter(|tier| before.get(&tier.name) != Some(&tier.rank));
        plan.ranks = changed.map(|tier| (tier.name.clone(), tier.rank, !before.contains_key(&tier.name))).collect();
        Ok(plan)
    }

    pub fn steps(&self) -> Vec<String> {
        let ranks = self.ranks.iter().rev().map(|(name, rank, is_new)| match is_new {
            true => format!("Add the tier {name}, with the rank {rank}"),
            false => format!("Raise the rank of {name} to {rank}, so that it stays above the cheaper tiers"),
        });
        ranks.chain(self.mappings.iter().map(|(_, product, tier)| format!("Have {product} buy {tier}"))).collect()
    }

    /// The highest rank goes first, so that the order of the tiers is right at every moment.
    pub async fn carry_out(&self, store: &Store) -> anyhow::Result<()> {
        for (name, rank, _) in &self.ranks {
            store.rank_tier(name, *rank).await?;
        }
        for (product_id, _, tier) in &self.mappings {
            store.map_product(product_id, tier).await?;
        }
        Ok(())
    }
}

/// A free rank just above `below`. If the next one is taken, all higher tiers move up.
fn make_room(tiers: &mut [Tier], below: i32) -> i32 {
    match tiers.iter().map(|tier| tier.rank).filter(|rank| *rank > below).min() {
        None => (below / STEP + 1).saturating_mul(STEP),
        Some(above) if above - below > 1 => below.midpoint(above),
        Some(_) => {
            tiers.iter_mut().filter(|tier| tier.rank > below).for_each(|tier| tier.rank = tier.rank.saturating_add(1));
            below + 1
        }
    }
}

/// By the month. A one-time price counts only for a tier that has no recurring one.
fn price_for_ranking(product: &Product) -> Option<(bool, i64)> {
    let days =
        product.interval.as_deref().and_then(|interval| days_in(interval, product.interval_count.unwrap_or(1).into()));
    Some((days.is_none(), (product.price? as f64 * days.map_or(1.0, |days| 30.0 / days.max(1.0))) as i64))
}

fn describe(product: &Product) -> String {
    let cycle = match (&product.interval, product.interval_count) {
        (None, _) => "once".into(),
        (Some(interval), Some(count @ 2..)) => format!("every {count} {interval}s"),
        (Some(interval), _) => format!("a {interval}"),
    };
    let price = money(product.price.unwrap_or(0), product.currency.as_deref());
    format!("{} ({}, {price} {cycle})", product.name.as_deref().unwrap_or("A product"), product.product_id)
}
