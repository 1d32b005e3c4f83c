//! Queries about which Dodo customer a user is.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize, de::IgnoredAny};
use serde_json::json;

use super::{Result, Store};

/// A row of `users` that has a customer.
#[derive(Deserialize)]
pub struct Link {
    supabase_user_id: String,
    pub dodo_customer_id: String,
    pub login_email_digest: Option<String>,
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

    pub async fn link_of(&self, user_id: &str) -> Result<Option<Link>> {
        // The starter writes an empty text for none.
        Ok(self
            .fetch::<Vec<Link>>(self.links().eq("supabase_user_id", user_id).neq("dodo_customer_id", ""))
            .await?
            .pop())
    }

    pub async fn customer_of(&self, user_id: &str) -> Result<Option<String>> {
        Ok(self.link_of(user_id).await?.map(|link| link.dodo_customer_id))
    }

    pub async fn note_login(&self, user_id: &str, email_digest: &str, seen_at: DateTime<Utc>) -> Result<()> {
        let login = json!({"login_email_digest": email_digest, "login_seen_at": seen_at}).to_string();
        self.fetch::<IgnoredAny>(self.links().eq("supabase_user_id", user_id).update(login)).await.map(drop)
    }

    pub async fn users_of(&self, customer_id: &str) -> Result<Vec<String>> {
        let links: Vec<Link> =
            self.all_rows(self.links().eq("dodo_customer_id", customer_id).order("supabase_user_id")).await?;
        Ok(links.into_iter().map(|link| link.supabase_user_id).collect())
    }

    pub async fn find_users(&self, address: &str) -> Result<Vec<String>> {
        self.call("billing_find_users", json!({"named": address})).await
    }

    pub async fn add_user(&self, user_id: &str) -> Result<()> {
        self.fetch::<IgnoredAny>(self.links().upsert(json!({"supabase_user_id": user_id}).to_string())).await.map(drop)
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

    fn links(&self) -> postgrest::Builder {
        self.rest.from("users").select("supabase_user_id,dodo_customer_id,login_email_digest,login_seen_at")
    }
}
