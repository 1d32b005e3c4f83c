//! Queries about which Dodo customer a user is.

use serde::Deserialize;
use serde_json::json;

use super::{Result, Store};

#[derive(Deserialize)]
struct Link {
    supabase_user_id: String,
    dodo_customer_id: Option<String>,
}

impl Store {
    pub async fn is_known_customer(&self, customer_id: &str) -> Result<bool> {
        let known = |table, column| self.any(self.rest.from(table).select(column).eq(column, customer_id));
        Ok(known("customers", "dodo_customer_id").await? || known("subscriptions", "customer_id").await?)
    }

    pub async fn customer_of(&self, user_id: &str) -> Result<Option<String>> {
        let mut links: Vec<Link> = self.fetch(self.links().eq("supabase_user_id", user_id)).await?;
        Ok(links.pop().and_then(|link| link.dodo_customer_id).filter(|id| !id.is_empty()))
    }

    pub async fn users_of(&self, customer_id: &str) -> Result<Vec<String>> {
        let links: Vec<Link> =
            self.all_rows(self.links().eq("dodo_customer_id", customer_id).order("supabase_user_id")).await?;
        Ok(links.into_iter().map(|link| link.supabase_user_id).collect())
    }

    /// Replaces any link the user has, and takes the customer from any other user.
    pub async fn link(&self, user_id: &str, customer_id: &str) -> Result<()> {
        self.run("billing_link", json!({"user_id": user_id, "customer_id": customer_id})).await
    }

    /// Links the user unless their link is no longer `old`. Returns the customer that they end up with.
    pub async fn replace_customer(&self, user_id: &str, old: Option<&str>, new: &str) -> Result<String> {
        self.call("billing_replace_customer", json!({"user_id": user_id, "old_id": old, "new_id": new})).await
    }

    fn links(&self) -> postgrest::Builder {
        self.rest.from("users").select("supabase_user_id,dodo_customer_id")
    }
}
