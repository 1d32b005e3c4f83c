//! `grant`, `revoke`, `credit` and `take-back`: what nobody paid for.

use std::time::Duration;

use clap::builder::NonEmptyStringValueParser;

use super::{Project, length_of_time, output::Output};
use crate::operator::grants;

#[derive(clap::Args)]
pub struct GrantArgs {
    /// The user's id or login e-mail address, or team:ID for a team
    #[arg(value_parser = NonEmptyStringValueParser::new())]
    user_id: String,
    /// A name in `tiers`
    tier: String,
    /// How long, such as 120d [default: forever]
    #[arg(long = "for", value_name = "TIME", value_parser = length_of_time)]
    length: Option<Duration>,
    /// The reason, which `show` prints
    #[arg(long)]
    note: Option<String>,
    #[command(flatten)]
    output: Output,
}

pub async fn grant(
    GrantArgs { user_id, tier, length, note, output }: GrantArgs,
    Project { store, .. }: Project,
) -> anyhow::Result<()> {
    let id = format!("{:032x}", rand::random::<u128>());
    output.tell(&grants::grant(&store, &user_id, &tier, length, note.as_deref(), &id).await?)
}

#[derive(clap::Args)]
pub struct RevokeArgs {
    /// The user's id or login e-mail address, or team:ID for a team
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
    output.tell(&grants::revoke(&store, &user_id, tier.as_deref(), None).await?)
}

#[derive(clap::Args)]
pub struct CreditArgs {
    /// The user's id or login e-mail address, or team:ID for a team
    user_id: String,
    /// A meter in `allowances` or `packs`
    meter: String,
    /// How many credits, above zero
    #[arg(allow_negative_numbers = true)]
    amount: i64,
    /// A key that makes the command safe to repeat: each key gives credits only once [default: a new one]
    key: Option<String>,
    /// The same as KEY
    #[arg(long = "key", value_name = "KEY", conflicts_with = "key")]
    named_key: Option<String>,
    #[command(flatten)]
    output: Output,
}

pub async fn credit(args: CreditArgs, Project { store, .. }: Project) -> anyhow::Result<()> {
    let CreditArgs { user_id, meter, amount, key, named_key, output } = args;
    let key = key.or(named_key).unwrap_or_else(|| format!("by-hand-{:016x}", rand::random::<u64>()));
    output.tell(&grants::credit(&store, &user_id, &meter, amount, key).await?)
}

#[derive(clap::Args)]
pub struct TakeBackArgs {
    /// The user's id or login e-mail address, or team:ID for a team
    user_id: String,
    /// The credit's key, as `credit` printed it and `show` lists it
    key: String,
    #[command(flatten)]
    output: Output,
}

pub async fn take_back(
    TakeBackArgs { user_id, key, output }: TakeBackArgs,
    Project { store, .. }: Project,
) -> anyhow::Result<()> {
    output.tell(&grants::take_back(&store, &user_id, &key).await?)
}
