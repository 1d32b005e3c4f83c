//! Which product buys which tier, and where a new tier ranks.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, bail, ensure};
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
    pack_ids: Vec<String>,
}

#[derive(Deserialize)]
struct Tier {
    name: String,
    rank: i32,
    is_free: bool,
    product_ids: Vec<String>,
}

impl Tier {
    /// One of the two that a new database starts with.
    fn is_built_in(&self) -> bool {
        self.is_free || self.name == "paid"
    }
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
        let Catalog { mut tiers, sold, pack_ids } = store.catalog().await?;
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
            let mut names = tiers.iter().map(|known| &known.name);
            if let Some(name) = names
                .find(|name| name.eq_ignore_ascii_case(tier))
                .filter(|_| tiers.iter().all(|known| known.name != *tier))
            {
                bail!("there is no tier {tier}, but there is {name}. Use that name");
            }
            match tiers.iter().find(|known| known.product_ids.contains(id)) {
                _ if wanted[..place].iter().any(|(earlier, _)| earlier == id) => {}
                Some(old) if old.name == *tier => {}
                Some(old) if !remap => plan.notes.push(format!(
                    "{id} was not remapped, and still gives {}. To move it and its payers to {tier}, add --remap",
                    old.name
                )),
                None if pack_ids.contains(id) && !remap => plan.notes.push(format!(
                    "{id} is a credit pack, and was not mapped. To give all its buyers {tier} for life too, add --remap"
                )),
                _ => {
                    plan.mappings.push((id.clone(), describe(product), tier.clone()));
                    if product.interval.is_none() {
                        plan.notes.push(format!(
                            "{id} is a one-time product, so it gives {tier} for life, to past buyers too"
                        ));
                    }
                    // The ranks go by the products as they will be mapped.
                    tiers.iter_mut().for_each(|known| known.product_ids.retain(|its| its != id));
                    match tiers.iter_mut().find(|known| known.name == *tier) {
                        Some(known) => {
                            plan.notes.extend(
                                known
                                    .is_free
                                    .then(|| format!("{tier} is the free tier, so buyers of {id} get nothing more")),
                            );
                            known.product_ids.push(id.clone());
                        }
                        None => new_tiers.entry(tier).or_default().push(id.clone()),
                    }
                }
            }
        }

        let before: BTreeMap<_, _> = tiers.iter().map(|tier| (tier.name.clone(), tier.rank)).collect();
        let price = |ids: &[String]| ids.iter().filter_map(|id| price_for_ranking(products.get(id)?)).min();
        let mut new_tiers = Vec::from_iter(new_tiers);
        let has_new_tier = !new_tiers.is_empty();
        new_tiers.sort_by_key(|(_, ids)| price(ids));
        for (name, product_ids) in new_tiers {
            let is_below = |tier: &Tier| match price(&tier.product_ids) {
                Some(its) if !tier.is_free => Some(its) <= price(&product_ids),
                _ => tier.is_built_in(),
            };
            let below = tiers.iter().filter(|tier| is_below(tier)).map(|tier| tier.rank).max().unwrap_or(0);
            let rank = make_room(&mut tiers, below);
            tiers.push(Tier { name: name.clone(), rank, is_free: false, product_ids });
        }
        tiers.sort_by_key(|tier| std::cmp::Reverse(tier.rank));
        if has_new_tier {
            plan.notes.push(explain_order(&tiers, &products));
        }
        let changed = tiers.into_iter().filter(|tier| before.get(&tier.name) != Some(&tier.rank));
        plan.ranks = changed.map(|tier| (tier.name.clone(), tier.rank, !before.contains_key(&tier.name))).collect();
        Ok(plan)
    }

    pub fn steps(&self) -> Vec<String> {
        let ranks = self.ranks.iter().rev().map(|(name, rank, is_new)| match is_new {
            true => format!("Add the tier {name}, with the rank {rank}"),
            false => format!("Raise the rank of {name} to {rank}, so that it stays above the cheaper tiers"),
        });
        ranks
            .chain(self.mappings.iter().map(|(_, product, tier)| format!("Map {product} to the tier {tier}")))
            .collect()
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

/// `tiers` come highest first.
fn explain_order(tiers: &[Tier], products: &BTreeMap<String, Product>) -> String {
    let order = Vec::from_iter(tiers.iter().rev().map(|tier| tier.name.as_str())).join(" < ");
    let kind_of_price = |tier: &Tier| {
        let priced = tier.product_ids.iter().filter_map(|id| products.get(id));
        let cheapest = priced.min_by_key(|product| price_for_ranking(product))?;
        Some((&cheapest.currency, cheapest.interval.is_some()))
    };
    let kinds = BTreeSet::from_iter(tiers.iter().filter(|tier| !tier.is_built_in()).map(kind_of_price));
    let doubt = " This order is a guess: a tier has no price, or the prices differ in currency or in whether they recur. \
        Check it, and correct `rank` in the table `tiers`.";
    format!("Each tier will include those before it: {order}.{}", if kinds.len() > 1 { doubt } else { "" })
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
