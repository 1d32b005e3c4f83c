//! An owner's one customer at Dodo. It is never looked up by e-mail, which anyone can claim.

use serde_json::json;

use super::{
    Result, Session,
    refusal::{ERASED, NO_CUSTOMER, NO_EMAIL, Refusal},
};
use crate::{
    dodo::Object,
    store::links::Link,
    users::{actor::Actor, erasure::erased_address},
};

impl Session {
    /// The linked one, once it has followed any change of the login address.
    pub(super) async fn customer(&self) -> Result<Option<String>> {
        let Some(link) = self.store.link_of(&self.actor.owner_id, self.email.as_deref()).await? else {
            return Ok(None);
        };
        match self.follow_login_address(&link).await {
            // It is tried again at the next visit, and is no reason to lose a sale.
            Err(Refusal::Dodo(error)) => {
                tracing::warn!(cause = error.to_string(), "cannot update a customer's address")
            }
            followed => followed?,
        }
        Ok(Some(link.customer_id))
    }

    /// The customer's address follows if it was the last login address, or is what a lifted erasure left.
    async fn follow_login_address(&self, link: &Link) -> Result<()> {
        // A team's address follows nobody's login.
        let Some(email) = self.email.as_deref().filter(|_| self.actor.team.is_none()) else { return Ok(()) };
        // A token from before the change is good for up to an hour after it.
        if link.is_last_login || link.login_seen_at > Some(self.actor.caller.issued_at) {
            return Ok(());
        }
        // The portal stays open to a user who is erased, and must not bring their address back.
        if self.billing_state().await?.is_erased {
            return Ok(());
        }
        let id = &link.customer_id;
        let billing = self.dodo.customer(id).await?.and_then(|customer| customer.email).unwrap_or_default();
        if billing == erased_address(id) {
            self.dodo.update_customer(id, &json!({"email": email, "name": self.name()})).await?;
        } else if self.store.link_of(&self.actor.owner_id, Some(&billing)).await?.is_some_and(|link| link.is_last_login)
        {
            self.dodo.update_customer(id, &json!({"email": email})).await?;
        }
        self.note_address(email).await
    }

    /// Of a team, only the caller's own address is noted, so that an erasure can tell.
    async fn note_address(&self, address: &str) -> Result<()> {
        let Actor { caller, owner_id, team } = &self.actor;
        if team.is_none() || caller.email.as_deref().is_some_and(|own| own.trim().eq_ignore_ascii_case(address.trim()))
        {
            self.store.note_address(owner_id, &caller.id, address, caller.issued_at).await?;
        }
        Ok(())
    }

    /// Returns the address.
    pub async fn set_billing_email(self, address: String) -> Result<String> {
        let address = Some(address.trim().to_owned()).filter(|it| is_address(it)).ok_or(NO_EMAIL)?;
        let billing = self.billing_state().await?;
        let id = if billing.is_erased { Err(ERASED) } else { billing.customer_id.ok_or(NO_CUSTOMER) }?;
        self.admit()?;
        // A change of login that came before must not overwrite this choice later.
        self.customer().await?;
        self.set_address(&id, &address).await.map(|()| address)
    }

    pub(super) async fn set_address(&self, customer_id: &str, address: &str) -> Result<()> {
        self.dodo.update_customer(customer_id, &json!({"email": address})).await?;
        // Dodo sends no webhook for it.
        self.import().one(Object::Customer, customer_id).await?;
        // A user who chooses an address does not want it to follow their login.
        if self.actor.team.is_some() { self.note_address(address).await } else { Ok(()) }
    }

    fn name(&self) -> Option<&str> {
        match &self.actor.team {
            Some(team) => team.name.as_deref().filter(|name| !name.trim().is_empty()).or(Some(&self.actor.owner_id)),
            None => self.actor.caller.name.as_deref().or(self.email.as_deref()),
        }
    }

    /// Against another instance the database decides, and the loser's customer stays unused.
    pub(super) async fn link_new_customer(&self) -> Result<String> {
        let created = self.create_customer(None).await?;
        self.link(None, &created).await
    }

    /// Returns the customer that the user ends up with.
    pub(super) async fn link(&self, old: Option<&str>, created: &str) -> Result<String> {
        let linked = self.store.replace_customer(&self.actor.owner_id, old, created).await?;
        if let Some(address) = self.email.as_deref().filter(|_| linked == created || self.actor.team.is_none()) {
            self.note_address(address).await?;
        }
        Ok(linked)
    }

    /// Every try at `replacing` one customer gets the same new one.
    pub(super) async fn create_customer(&self, replacing: Option<&str>) -> Result<String> {
        let customer = json!({"email": self.email.as_deref().ok_or(NO_EMAIL)?, "name": self.name(), "metadata": {self.shop.owner_keys.first(): self.actor.owner_id}});
        Ok(self.dodo.create_customer(&customer, replacing).await?)
    }
}

pub(super) fn is_address(text: &str) -> bool {
    let has_parts =
        text.split_once('@').is_some_and(|(name, host)| !name.is_empty() && host.contains('.') && !host.contains('@'));
    has_parts && text.len() <= 254 && !text.contains(|c: char| c.is_whitespace() || c.is_control())
}
