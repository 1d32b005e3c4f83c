//! `link`: ties a user to a Dodo customer by hand.

use anyhow::{bail, ensure};
use clap::builder::NonEmptyStringValueParser;
use serde_json::json;

use super::{
    Project,
    output::{Output, table},
};

#[derive(clap::Args)]
pub struct Args {
    /// The `sub` of the user's tokens
    #[arg(value_parser = NonEmptyStringValueParser::new())]
    user_id: String,
    /// Dodo's id, such as cus_…
    #[arg(value_parser = NonEmptyStringValueParser::new())]
    customer_id: String,
    /// Replace the user's link, and take the customer from any other user
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    output: Output,
}

pub async fn run(
    Args { user_id, customer_id, force, output }: Args,
    Project { store, .. }: Project,
) -> anyhow::Result<()> {
    let is_swapped = user_id.starts_with("cus_") && !customer_id.starts_with("cus_");
    ensure!(force || !is_swapped, "the user's id comes first, then the customer's");
    let mut others = store.users_of(&customer_id).await?;
    others.retain(|other| *other != user_id);
    if !force {
        if let Some(other) = others.first() {
            bail!("{customer_id} is linked to the user {other}. --force moves it, with its purchases");
        }
        if let Some(linked) = store.customer_of(&user_id).await?.filter(|linked| *linked != customer_id) {
            bail!("{user_id} is linked to {linked}. --force replaces that link, and its purchases lose their owner");
        }
    }

    store.link(&user_id, Some(&customer_id)).await?;
    for other in &others {
        store.link(other, None).await?;
    }
    if !store.is_known_customer(&customer_id).await? {
        eprintln!("No event has named this customer yet. Check the id, or import them with `sync --customer`.");
    }
    let tier = store.access(&[&user_id]).await?.pop().map(|access| access.tier);
    output.show(&json!({"user_id": user_id, "customer_id": customer_id, "tier": tier}), || {
        table(["USER", "CUSTOMER", "TIER"], [[user_id.clone(), customer_id.clone(), tier.clone().unwrap_or_default()]])
    })
}
