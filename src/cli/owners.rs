//! `link` and `move`: the operator says whose a customer or a purchase is.

use clap::builder::NonEmptyStringValueParser;

use super::{
    Project, link_all,
    output::{Output, printable, table},
};
use crate::{operator::owners, users::lookup};

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("all").conflicts_with_all(["user_id", "customer_id", "force"])))]
pub struct LinkArgs {
    /// The user's id or login e-mail address, or team:ID for a team
    #[arg(value_parser = NonEmptyStringValueParser::new(), required_unless_present = "all")]
    user_id: Option<String>,
    /// Dodo's id, such as cus_…
    #[arg(value_parser = NonEmptyStringValueParser::new(), required_unless_present = "all")]
    customer_id: Option<String>,
    /// Replace the user's link, and take the customer from any other user
    #[arg(long)]
    force: bool,
    /// Link each customer whose purchases all have the same user id in their metadata
    #[arg(long, group = "all")]
    owners: bool,
    /// Link customers with unowned purchases to users, by confirmed e-mail address
    #[arg(long, group = "all")]
    by_email: bool,
    /// With --owners or --by-email, list what would be linked and write nothing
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
    let old = store.customer_of(&lookup::resolve(&store, &user_id).await?).await?.filter(|old| *old != customer_id);
    let linked = owners::link(&store, &user_id, &customer_id, force).await?;
    if let Some(old) = old {
        eprintln!(
            "Erasing this user would also erase their old customer, {}, unless its purchases name only other users. If it is not theirs, link it to its real owner.",
            printable(&old)
        );
    }
    if !store.is_known_customer(&customer_id).await? {
        eprintln!("No event has named this customer yet. Check the id, or import them with `sync --customer`.");
    }
    output.show(&linked, || {
        table(["USER", "CUSTOMER", "TIER"], [[linked.user_id.clone(), customer_id, linked.tier.clone()]])
    })
}

#[derive(clap::Args)]
pub struct MoveArgs {
    /// A subscription's or a payment's id
    #[arg(value_parser = NonEmptyStringValueParser::new())]
    purchase_id: String,
    /// The new owner's user id or login e-mail address, or team:ID for a team
    #[arg(value_parser = NonEmptyStringValueParser::new())]
    user_id: String,
    #[command(flatten)]
    output: Output,
}

pub async fn move_purchase(
    MoveArgs { purchase_id, user_id, output }: MoveArgs,
    Project { store, .. }: Project,
) -> anyhow::Result<()> {
    let moved = owners::move_purchase(&store, &purchase_id, &user_id).await?;
    output.show(&moved, || {
        table(["PURCHASE", "USER", "TIER"], [[purchase_id, moved.user_id.clone(), moved.tier.clone()]])
    })
}
