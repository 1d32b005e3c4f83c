//! The operator says whose a customer or a purchase is.

use anyhow::{bail, ensure};
use serde::Serialize;

use crate::{digest::digest, dodo::Object, store::Store, users::lookup};

/// The links that a new one would end.
pub struct Conflicts {
    /// Who else is linked to the customer.
    pub other_users: Vec<String>,
    /// The user's present customer, if that is another.
    pub other_customer: Option<String>,
}

impl Conflicts {
    /// The same for the same conflicts, and empty for none.
    pub fn fingerprint(&self) -> String {
        let is_none = self.other_users.is_empty() && self.other_customer.is_none();
        if is_none { String::new() } else { digest(format!("{:?} {:?}", self.other_users, self.other_customer)) }
    }
}

pub async fn conflicts(store: &Store, user_id: &str, customer_id: &str) -> anyhow::Result<Conflicts> {
    let mut other_users = store.users_of(customer_id).await?;
    other_users.retain(|other| other != user_id);
    Ok(Conflicts {
        other_users,
        other_customer: store.customer_of(user_id).await?.filter(|linked| linked != customer_id),
    })
}

#[derive(Serialize)]
pub struct Linked {
    pub user_id: String,
    pub customer_id: String,
    pub tier: String,
}

pub async fn link(store: &Store, user: &str, customer_id: &str, force: bool) -> anyhow::Result<Linked> {
    let is_swapped = user.starts_with("cus_") && !customer_id.starts_with("cus_");
    ensure!(force || !is_swapped, "the user's id comes first, then the customer's");
    let user_id = lookup::resolve(store, user).await?;
    if !force {
        ensure!(
            !store.is_erased(&user_id).await?,
            "{user_id} was erased. --force links them anyway, which cancels and erases the customer's purchases"
        );
        let Conflicts { other_users, other_customer } = conflicts(store, &user_id, customer_id).await?;
        if let Some(other) = other_users.first() {
            bail!("{customer_id} is linked to the user {other}. --force moves it, with its purchases");
        } else if let Some(linked) = other_customer {
            bail!("{user_id} is linked to {linked}. --force replaces that link, and its purchases lose their owner");
        }
    }
    store.link(&user_id, customer_id).await?;
    Ok(Linked { tier: store.access_of(&user_id).await?.tier, user_id, customer_id: customer_id.into() })
}

#[derive(Serialize)]
pub struct Moved {
    pub purchase_id: String,
    pub user_id: String,
    pub tier: String,
}

pub async fn move_purchase(store: &Store, purchase_id: &str, user: &str) -> anyhow::Result<Moved> {
    let user_id = lookup::resolve(store, user).await?;
    ensure!(
        !store.is_erased(&user_id).await?,
        "{user_id} was erased, so the purchase would be cancelled and erased too"
    );
    let assign = |object| store.assign(object, purchase_id, &user_id);
    ensure!(
        assign(Object::Subscription).await? || assign(Object::Payment).await?,
        "there is no subscription or payment {purchase_id}. The purchase's id comes first; `sync` imports a missing one"
    );
    Ok(Moved { tier: store.access_of(&user_id).await?.tier, user_id, purchase_id: purchase_id.into() })
}
