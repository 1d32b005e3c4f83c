//! `link` and `move`: the operator says whose a customer or a purchase is.

use anyhow::{bail, ensure};
use clap::builder::NonEmptyStringValueParser;
use serde_json::json;

use super::{
    Project, link_all,
    output::{Output, table},
};
use crate::{dodo::Object, users::lookup};

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("all").conflicts_with_all(["user_id", "customer_id", "force"])))]
pub struct LinkArgs {
    /// The user's id, or their login address
    #[arg(value_parser = NonEmptyStringValueParser::new(), required_unless_present = "all")]
    user_id: Option<String>,
    /// Dodo's id, such as cus_…
    #[arg(value_parser = NonEmptyStringValueParser::new(), required_unless_present = "all")]
    customer_id: Option<String>,
    /// Replace the user's link, and take the customer from any other user
    #[arg(long)]
    force: bool,
    /// Link each customer whose purchases all name one user
    #[arg(long, group = "all")]
    owners: bool,
    /// Link each customer with unowned purchases to the user who has confirmed its address
    #[arg(long, group = "all")]
    by_email: bool,
    /// With either of those, list what would be linked and write nothing
    #[arg(long, requires = "all", conflicts_with = "user_id")]
    dry_run: bool,
    #[command(flatten)]
    output: Output,
}

pub async fn link(
    LinkArgs { user_id, customer_id, force, by_email, dry_run, output, owners: _ }: LinkArgs,
    Project { store, .. }: Project,
) -> anyhow::Result<()> {
    let Some((user_id, customer_id)) = user_id.zip(customer_id) else {
        return link_all::run(&store, by_email, dry_run, output).await;
    };
    let is_swapped = user_id.starts_with("cus_") && !customer_id.starts_with("cus_");
    ensure!(force || !is_swapped, "the user's id comes first, then the customer's");
    let user_id = lookup::resolve(&store, &user_id).await?;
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

    store.link(&user_id, &customer_id).await?;
    if !store.is_known_customer(&customer_id).await? {
        eprintln!("No event has named this customer yet. Check the id, or import them with `sync --customer`.");
    }
    let tier = store.access_of(&user_id).await?.tier;
    output.show(&json!({"user_id": user_id, "customer_id": customer_id, "tier": tier}), || {
        table(["USER", "CUSTOMER", "TIER"], [[user_id.clone(), customer_id.clone(), tier.clone()]])
    })
}

#[derive(clap::Args)]
pub struct MoveArgs {
    /// A subscription's or a payment's id
    #[arg(value_parser = NonEmptyStringValueParser::new())]
    purchase_id: String,
    /// The new owner's id, or their login address
    #[arg(value_parser = NonEmptyStringValueParser::new())]
    user_id: String,
    #[command(flatten)]
    output: Output,
}

pub async fn move_purchase(
    MoveArgs { purchase_id, user_id, output }: MoveArgs,
    Project { store, .. }: Project,
) -> anyhow::Result<()> {
    let user_id = lookup::resolve(&store, &user_id).await?;
    let assign = |object| store.assign(object, &purchase_id, &user_id);
    ensure!(
        assign(Object::Subscription).await? || assign(Object::Payment).await?,
        "there is no subscription or payment {purchase_id}. The purchase's id comes first; `sync` imports a missing one"
    );
    let tier = store.access_of(&user_id).await?.tier;
    output.show(&json!({"purchase_id": purchase_id, "user_id": user_id, "tier": tier}), || {
        table(["PURCHASE", "USER", "TIER"], [[purchase_id.clone(), user_id.clone(), tier.clone()]])
    })
}
