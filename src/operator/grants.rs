//! Giving and taking back what nobody paid for. The command prints each result as JSON or as its sentence.
//! With `{:#}` a sentence has no ids, for a page that is about that user.

use std::{fmt, time::Duration};

use anyhow::{Context, anyhow, ensure};
use chrono::{DateTime, Datelike, TimeDelta, Utc};
use serde::Serialize;
use serde_json::Value;

use crate::{
    store::{Fault, Store, StoreError, grants::Grant},
    users::lookup,
};

pub fn length_of_time(text: &str) -> Result<Duration, String> {
    humantime::parse_duration(text).map_err(|_| "give a number and its unit, such as 90d or 12h".into())
}

#[derive(Serialize)]
pub struct Granted {
    user_id: String,
    granted: String,
    ends_at: Option<DateTime<Utc>>,
    tier: String,
}

/// With the same `id` again, it adds no second grant.
pub async fn grant(
    store: &Store,
    user: &str,
    tier: &str,
    length: Option<Duration>,
    note: Option<&str>,
    id: &str,
) -> anyhow::Result<Granted> {
    let from_now =
        |length| Utc::now().checked_add_signed(TimeDelta::from_std(length).ok()?).filter(|end| end.year() <= 9999);
    let ends_at = length.map(|length| from_now(length).context("--for reaches too far; leave it out")).transpose()?;
    ensure!(store.is_tier(tier).await?, "`tiers` has no {tier}. The user's id comes first, then the tier");
    let user_id = lookup::resolve(store, user).await?;
    store.grant(&Grant { id, user_id: &user_id, tier, ends_at, note }).await?;
    Ok(Granted { tier: store.access_of(&user_id).await?.tier, user_id, granted: tier.into(), ends_at })
}

impl fmt::Display for Granted {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let until = self.ends_at.map_or("for good".into(), |end| format!("until {} UTC", end.format("%F %T")));
        write!(out, "Granted {} {until}. {} has {}.", self.granted, who(out, &self.user_id), self.tier)
    }
}

#[derive(Serialize)]
pub struct Revoked {
    user_id: String,
    revoked: usize,
    tier: String,
}

pub async fn revoke(store: &Store, user: &str, tier: Option<&str>, id: Option<&str>) -> anyhow::Result<Revoked> {
    let user_id = lookup::resolve(store, user).await?;
    let revoked = store.revoke(&user_id, tier, id).await?;
    Ok(Revoked { tier: store.access_of(&user_id).await?.tier, user_id, revoked })
}

impl fmt::Display for Revoked {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "Grants revoked: {}. {} has {}.", self.revoked, who(out, &self.user_id), self.tier)
    }
}

#[derive(Serialize)]
pub struct Credited {
    user_id: String,
    meter: String,
    amount: i64,
    key: String,
    remaining: Value,
}

pub async fn credit(store: &Store, user: &str, meter: &str, amount: i64, key: String) -> anyhow::Result<Credited> {
    let user_id = lookup::resolve(store, user).await?;
    let remaining = store.credit(&user_id, meter, amount, &key).await.map_err(in_its_own_words)?;
    Ok(Credited { user_id, meter: meter.into(), amount, key, remaining })
}

impl fmt::Display for Credited {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Self { user_id, meter, amount, key, remaining } = self;
        let key = if out.alternate() { String::new() } else { format!(" under the key {key}") };
        write!(out, "Credited {amount} {meter}{key}. {} has {}.", who(out, user_id), balance(remaining))
    }
}

#[derive(Serialize)]
pub struct TakenBack {
    user_id: String,
    meter: String,
    taken_back: Value,
    remaining: Value,
}

pub async fn take_back(store: &Store, user: &str, key: &str) -> anyhow::Result<TakenBack> {
    let user_id = lookup::resolve(store, user).await?;
    let mut reply = store.take_back(&user_id, key).await.map_err(in_its_own_words)?;
    let meter = reply["meter"]
        .as_str()
        .with_context(|| format!("{user_id} has no credit with the key {key}. `show` lists recent ones"))?
        .into();
    Ok(TakenBack { user_id, meter, taken_back: reply["taken_back"].take(), remaining: reply["remaining"].take() })
}

impl fmt::Display for TakenBack {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(
            out,
            "Took back {} {}. {} has {}.",
            self.taken_back,
            self.meter,
            who(out, &self.user_id),
            balance(&self.remaining)
        )
    }
}

fn who<'a>(out: &fmt::Formatter, user_id: &'a str) -> &'a str {
    if out.alternate() { "The user" } else { user_id }
}

fn balance(remaining: &Value) -> String {
    if remaining.is_null() { "unlimited".into() } else { remaining.to_string() }
}

/// The ledger's refusals are written for people.
fn in_its_own_words(error: StoreError) -> anyhow::Error {
    match error.fault {
        Fault::Rejected => anyhow!(error.message),
        _ => error.into(),
    }
}
