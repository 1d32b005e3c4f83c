//! The user's one customer at Dodo. It is never looked up by e-mail, which anyone can claim.

use serde_json::{Value, json};

use super::{
    Result, Visit,
    refusal::{NO_EMAIL, Refusal},
};
use crate::{digest::digest, store::links::Link};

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

    async fn follow_login_address(&self, link: &Link) -> Result<()> {
        let Some(email) = &self.user.email else { return Ok(()) };
        // A token from before the change is good for up to an hour after it.
        if link.login_email_digest == Some(address_digest(email)) || link.login_seen_at > Some(self.user.issued_at) {
            return Ok(());
        }
        if let Some(former) = &link.login_email_digest
            && let Some(customer) = self.dodo.customer(&link.dodo_customer_id).await?
            && customer.email.is_some_and(|billing| address_digest(&billing) == *former)
        {
            self.dodo.update_customer(&link.dodo_customer_id, &json!({"email": email})).await?;
        }
        self.note_login_address().await
    }

    async fn note_login_address(&self) -> Result<()> {
        let Some(email) = &self.user.email else { return Ok(()) };
        Ok(self.store.note_login(&self.user.id, &address_digest(email), self.user.issued_at).await?)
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
        let email = self.user.email.as_deref().ok_or(NO_EMAIL)?;
        let customer =
            json!({"email": email, "name": self.user.name.as_deref().unwrap_or(email), "metadata": self.metadata()});
        Ok(self.dodo.create_customer(&customer, replacing).await?)
    }

    pub(super) fn metadata(&self) -> Value {
        json!({&self.shop.user_id_key: self.user.id})
    }
}

fn address_digest(email: &str) -> String {
    digest(email.trim().to_lowercase())
}
