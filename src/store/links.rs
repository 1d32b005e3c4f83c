//! Queries about which Dodo customer a user is.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize, de::IgnoredAny};
use serde_json::json;

use super::{Result, Store};

/// An owner's customer.
#[derive(Deserialize)]
pub struct Link {
    pub customer_id: String,
    /// Whether the address that was asked about is the login address that was noted last.
    pub is_last_login: bool,
    pub login_seen_at: Option<DateTime<Utc>>,
}

/// A customer that has no link.
#[derive(Serialize, Deserialize)]
pub struct Candidate {
    pub customer_id: String,
    pub user_id: Option<String>,
    /// `None` if it can be linked to that user.
    pub left_because: Option<String>,
}

impl Store {
    pub async fn link_candidates(&self, by_email: bool) -> Result<Vec<Candidate>> {
        self.call("billing_link_candidates", json!({"by_email": by_email})).await
    }

    /// Replaces no link. Returns the customers that have the one asked for.
    pub async fn add_links(&self, links: &[Candidate]) -> Result<Vec<String>> {
        self.call("billing_add_links", json!({"links": links})).await
    }

    pub async fn is_known_customer(&self, customer_id: &str) -> Result<bool> {
        let known = |table, column| self.any(self.rest.from(table).select(column).eq(column, customer_id));
        Ok(known("customers", "dodo_customer_id").await? || known("subscriptions", "customer_id").await?)
    }

    pub async fn link_of(&self, owner_id: &str, address: Option<&str>) -> Result<Option<Link>> {
        self.call("billing_link_of", json!({"owner": owner_id, "address": address})).await
    }

    pub async fn customer_of(&self, owner_id: &str) -> Result<Option<String>> {
        Ok(self.link_of(owner_id, None).await?.map(|link| link.customer_id))
    }

    /// Notes that the owner's receipts go to this user's login address.
    pub async fn note_address(
        &self,
        owner_id: &str,
        user_id: &str,
        address: &str,
        seen_at: DateTime<Utc>,
    ) -> Result<()> {
        self.run(
            "billing_note_address",
            json!({"owner": owner_id, "who": user_id, "address": address, "seen_at": seen_at}),
        )
        .await
    }

    pub async fn users_of(&self, customer_id: &str) -> Result<Vec<String>> {
        #[derive(Deserialize)]
        struct User {
            supabase_user_id: String,
        }
        let users: Vec<User> =
            self.all_rows(self.user_ids().eq("dodo_customer_id", customer_id).order("supabase_user_id")).await?;
        Ok(users.into_iter().map(|user| user.supabase_user_id).collect())
    }

    pub async fn find_users(&self, address: &str) -> Result<Vec<String>> {
        self.call("billing_find_users", json!({"named": address})).await
    }

    pub async fn add_user(&self, user_id: &str) -> Result<()> {
        self.fetch::<IgnoredAny>(self.user_ids().upsert(json!({"supabase_user_id": user_id}).to_string()))
            .await
            .map(drop)
    }

    /// Replaces any link the user has, and takes the customer from any other user.
    pub async fn link(&self, user_id: &str, customer_id: &str) -> Result<()> {
        self.run("billing_link", json!({"heir": user_id, "customer": customer_id})).await
    }

    /// Links the user unless their link is no longer `old`. Returns the customer that they end up with.
    pub async fn replace_customer(&self, user_id: &str, old: Option<&str>, new: &str) -> Result<String> {
        let linked =
            self.call("billing_replace_customer", json!({"buyer": user_id, "old_id": old, "new_id": new})).await;
        self.activity.note_write(1);
        linked
    }

    fn user_ids(&self) -> postgrest::Builder {
        self.rest.from("users").select("supabase_user_id")
    }
}
