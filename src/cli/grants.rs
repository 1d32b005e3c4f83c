//! `grant`, `revoke` and `credit`: what nobody paid for.

use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use chrono::{Datelike, TimeDelta, Utc};
use clap::builder::NonEmptyStringValueParser;
use serde_json::json;

use super::{
    Project, length_of_time,
    output::{Output, printable},
};
use crate::{store::Fault, users::lookup};

#[derive(clap::Args)]
pub struct GrantArgs {
    /// The user's id, or their login address
    #[arg(value_parser = NonEmptyStringValueParser::new())]
    user_id: String,
    /// A name in `tiers`
    tier: String,
    /// How long, such as 120d [default: for good]
    #[arg(long = "for", value_name = "TIME", value_parser = length_of_time)]
    length: Option<Duration>,
    /// Why, for `show`
    #[arg(long)]
    note: Option<String>,
    #[command(flatten)]
    output: Output,
}

pub async fn grant(
    GrantArgs { user_id, tier, length, note, output }: GrantArgs,
    Project { store, .. }: Project,
) -> anyhow::Result<()> {
    let from_now =
        |length| Utc::now().checked_add_signed(TimeDelta::from_std(length).ok()?).filter(|end| end.year() <= 9999);
    let ends_at = length.map(|length| from_now(length).context("--for reaches too far; leave it out")).transpose()?;
    ensure!(store.is_tier(&tier).await?, "`tiers` has no {tier}. The user's id comes first, then the tier");
    let user_id = lookup::resolve(&store, &user_id).await?;
    store.grant(&user_id, &tier, ends_at, note.as_deref()).await?;

    let has = store.access_of(&user_id).await?.tier;
    output.show(&json!({"user_id": user_id, "granted": tier, "ends_at": ends_at, "tier": has}), || {
        let until = ends_at.map_or("for good".into(), |end| format!("until {} UTC", end.format("%F %T")));
        printable(&format!("Granted {tier} {until}. {user_id} has {has}."))
    })
}

#[derive(clap::Args)]
pub struct RevokeArgs {
    /// The user's id, or their login address
    user_id: String,
    /// Only the grants of this tier [default: all]
    tier: Option<String>,
    #[command(flatten)]
    output: Output,
}

pub async fn revoke(
    RevokeArgs { user_id, tier, output }: RevokeArgs,
    Project { store, .. }: Project,
) -> anyhow::Result<()> {
    let user_id = lookup::resolve(&store, &user_id).await?;
    let revoked = store.revoke(&user_id, tier.as_deref()).await?;
    let has = store.access_of(&user_id).await?.tier;
    output.show(&json!({"user_id": user_id, "revoked": revoked, "tier": has}), || {
        printable(&format!("Grants revoked: {revoked}. {user_id} has {has}."))
    })
}

#[derive(clap::Args)]
pub struct CreditArgs {
    /// The user's id, or their login address
    user_id: String,
    /// A meter in `allowances` or `packs`
    meter: String,
    /// How many credits, above zero
    #[arg(allow_negative_numbers = true)]
    amount: i64,
    /// The same key again gives nothing more [default: a new one]
    key: Option<String>,
    /// The same as KEY
    #[arg(long = "key", value_name = "KEY", conflicts_with = "key")]
    named_key: Option<String>,
    #[command(flatten)]
    output: Output,
}

pub async fn credit(args: CreditArgs, Project { store, .. }: Project) -> anyhow::Result<()> {
    let CreditArgs { user_id, meter, amount, key, named_key, output } = args;
    let user_id = lookup::resolve(&store, &user_id).await?;
    let key = key.or(named_key).unwrap_or_else(|| format!("by-hand-{:016x}", rand::random::<u64>()));
    let remaining = store.credit(&user_id, &meter, amount, &key).await.map_err(|error| match error.fault {
        Fault::Rejected => anyhow!(error.message),
        _ => error.into(),
    })?;
    output.show(
        &json!({"user_id": user_id, "meter": meter, "amount": amount, "key": key, "remaining": remaining}),
        || {
            let left = if remaining.is_null() { "unlimited".into() } else { remaining.to_string() };
            printable(&format!("Credited {amount} {meter} under the key {key}. {user_id} has {left}."))
        },
    )
}
