//! The user's one customer at Dodo. It is never looked up by e-mail, which anyone can claim.

use serde_json::{Value, json};

use super::{
    Result, Visit,
    refusal::{NO_CUSTOMER, NO_EMAIL},
};

impl Visit {
    pub(super) async fn linked_customer(&self) -> Result<String> {
        self.store.customer_of(&self.user.id).await?.ok_or(NO_CUSTOMER.into())
    }

    /// Against another instance the database decides, and the loser's customer stays unused.
    pub(super) async fn link_new_customer(&self) -> Result<String> {
        let created = self.create_customer(None).await?;
        Ok(self.store.replace_customer(&self.user.id, None, &created).await?)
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
