//! What the console's pages show.

use std::collections::HashMap;

use chrono::{DateTime, NaiveDate, Utc};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Result, Store, accounts::time, health::Person};

#[derive(Deserialize)]
pub struct Money {
    pub currency: Option<String>,
    pub amount: i128,
}

#[derive(Deserialize)]
pub struct Tiers {
    pub payers: i64,
    pub mrr: Vec<Money>,
    pub tiers: Vec<Tier>,
}

#[derive(Deserialize)]
pub struct Tier {
    pub name: String,
    pub payers: i64,
    pub trials: i64,
    pub mrr: Vec<Money>,
}

#[derive(Deserialize)]
pub struct Revenue {
    pub today: NaiveDate,
    /// Only those on which money moved.
    pub days: Vec<Day>,
    pub lacking_tax: i64,
}

#[derive(Deserialize)]
pub struct Day {
    pub day: NaiveDate,
    pub currency: Option<String>,
    pub net: i128,
}

/// A row of `dodo_internal.timeline`.
#[derive(Deserialize)]
pub struct Moment {
    pub user_id: String,
    #[serde(deserialize_with = "time")]
    pub at: Option<DateTime<Utc>>,
    pub kind: String,
    pub name: Option<String>,
    pub amount: Option<i64>,
    pub currency: Option<String>,
    pub id: Option<String>,
}

#[derive(Deserialize)]
pub struct News {
    pub moments: Vec<Moment>,
    pub people: Vec<Person>,
}

#[derive(Serialize)]
pub struct Search<'a> {
    pub query: &'a str,
    pub tier: &'a str,
    pub status: &'a str,
    pub skip: u32,
    pub how_many: u32,
}

#[derive(Deserialize)]
pub struct Found {
    pub users: Vec<UserRow>,
    pub people: Vec<Person>,
    pub tiers: Vec<String>,
    /// Customers that match, and have purchases with no owner.
    pub unowned: Vec<Customer>,
}

#[derive(Deserialize)]
pub struct Customer {
    pub customer_id: String,
    pub email: Option<String>,
}

#[derive(Deserialize)]
pub struct UserRow {
    pub user_id: String,
    pub tier: String,
    pub active: bool,
    /// Of their subscription.
    pub state: Option<String>,
    #[serde(deserialize_with = "time")]
    pub renews_at: Option<DateTime<Utc>>,
    #[serde(deserialize_with = "time")]
    pub access_ends_at: Option<DateTime<Utc>>,
}

#[derive(Deserialize)]
pub struct UserPage {
    pub user: UserRow,
    pub person: Person,
    /// Whether our tables or Supabase Auth name them.
    pub is_known: bool,
    pub is_erased: bool,
    pub moments: Vec<Moment>,
    pub tiers: Vec<String>,
    pub credits: Vec<Credit>,
}

#[derive(Deserialize)]
pub struct Credit {
    pub key: String,
    pub meter: String,
    pub amount: i64,
    /// How much of it was taken back.
    pub given_back: Option<i64>,
    #[serde(deserialize_with = "time")]
    pub created_at: Option<DateTime<Utc>>,
}

#[derive(Deserialize)]
pub struct Attention {
    pub kinds: HashMap<String, Concerns>,
    pub people: Vec<Person>,
}

#[derive(Deserialize)]
pub struct Concerns {
    pub count: i64,
    pub totals: Vec<Money>,
    pub items: Vec<Concern>,
}

/// A row of `dodo_internal.attention`, with its customer's address.
#[derive(Deserialize)]
pub struct Concern {
    pub user_id: Option<String>,
    pub id: String,
    pub customer_id: Option<String>,
    pub email: Option<String>,
    pub amount: Option<i64>,
    pub currency: Option<String>,
    #[serde(deserialize_with = "time")]
    pub at: Option<DateTime<Utc>>,
    pub detail: Option<String>,
}

impl Store {
    pub async fn tier_figures(&self) -> Result<Tiers> {
        self.call("billing_console_tiers", json!({})).await
    }

    /// Of the last `days`, today included.
    pub async fn revenue(&self, days: u32) -> Result<Revenue> {
        self.call("billing_console_revenue", json!({"days": days})).await
    }

    pub async fn news(&self) -> Result<News> {
        self.call("billing_console_news", json!({})).await
    }

    pub async fn search_users(&self, search: &Search<'_>) -> Result<Found> {
        self.call("billing_console_users", json!(search)).await
    }

    pub async fn user_page(&self, user_id: &str) -> Result<UserPage> {
        self.call("billing_console_user", json!({"who": user_id})).await
    }

    pub async fn attention(&self) -> Result<Attention> {
        self.call("billing_console_attention", json!({})).await
    }
}
