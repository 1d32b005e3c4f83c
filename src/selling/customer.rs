//! The user's one customer at Dodo. It is never looked up by e-mail, which anyone can claim.

use serde_json::json;

use super::{
    Result, Visit,
    refusal::{NO_EMAIL, Refusal},
};
use crate::{digest::digest, store::links::Link, users::erasure::erased_address};

impl Visit {
    /// The linked one, once it has followed any change of the login address.
    pub(super) async fn customer(&self) -> Result<Option<String>> {
        let Some(link) = self.store.link_of(&self.user.id).await? else { return Ok(None) };
        match self.follow_login_address(&link).await {
            // It is tried again at the next visit, and is no reason to lose a sale.
            Err(Refusal::Dodo(error)) => {
                tracing::warn!(cause = error.to_string(), "cannot update a customer's address")
            }
            followed => followed?,
        }
        Ok(Some(link.dodo_customer_id))
    }

    /// The customer's address follows if it was the last login address, or is what a lifted erasure left.
    async fn follow_login_address(&self, link: &Link) -> Result<()> {
        let Some(email) = self.email.as_deref() else { return Ok(()) };
        // A token from before the change is good for up to an hour after it.
        if link.login_email_digest == Some(address_digest(email)) || link.login_seen_at > Some(self.user.issued_at) {
            return Ok(());
        }
        // The portal stays open to a user who is erased, and must not bring their address back.
        if self.standing().await?.is_erased {
            return Ok(());
        }
        let id = &link.dodo_customer_id;
        let billing = self.dodo.customer(id).await?.and_then(|customer| customer.email).unwrap_or_default();
        if billing == erased_address(id) {
            self.dodo.update_customer(id, &json!({"email": email, "name": self.name()})).await?;
        } else if link.login_email_digest == Some(address_digest(&billing)) {
            self.dodo.update_customer(id, &json!({"email": email})).await?;
        }
        self.note_login_address().await
    }

    async fn note_login_address(&self) -> Result<()> {
        let Some(email) = self.email.as_deref() else { return Ok(()) };
        Ok(self.store.note_login(&self.user.id, &address_digest(email), self.user.issued_at).await?)
    }

    fn name(&self) -> Option<&str> {
        self.user.name.as_deref().or(self.email.as_deref())
    }

    /// Against another instance the database decides, and the loser's customer stays unused.
    pub(super) async fn link_new_customer(&self) -> Result<String> {
        let created = self.create_customer(None).await?;
        self.link(None, &created).await
    }

    /// Returns the customer that the user ends up with.
    pub(super) async fn link(&self, old: Option<&str>, created: &str) -> Result<String> {
        let linked = self.store.replace_customer(&self.user.id, old, created).await?;
        self.note_login_address().await?;
        Ok(linked)
    }

    /// Every try at `replacing` one customer gets the same new one.
    pub(super) async fn create_customer(&self, replacing: Option<&str>) -> Result<String> {
        let customer = json!({"email": self.email.as_deref().ok_or(NO_EMAIL)?, "name": self.name(), "metadata": {self.shop.owner_keys.first(): self.user.id}});
        Ok(self.dodo.create_customer(&customer, replacing).await?)
    }
}

fn address_digest(email: &str) -> String {
    digest(email.trim().to_lowercase())
}
