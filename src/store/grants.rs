//! Queries on `manual_grants`.

use chrono::{DateTime, Utc};
use serde::{Serialize, de::IgnoredAny};
use serde_json::json;

use super::{Result, Store};

#[derive(Serialize)]
pub struct Grant<'a> {
    /// 32 hexadecimal digits. The caller picks it, so that a retry adds no second row.
    pub id: &'a str,
    pub user_id: &'a str,
    pub tier: &'a str,
    pub ends_at: Option<DateTime<Utc>>,
    pub note: Option<&'a str>,
}

impl Store {
    pub async fn is_tier(&self, name: &str) -> Result<bool> {
        self.any(self.rest.from("tiers").eq("name", name)).await
    }

    pub async fn grant(&self, grant: &Grant<'_>) -> Result<()> {
        self.fetch::<IgnoredAny>(self.rest.from("manual_grants").upsert(json!(grant).to_string())).await.map(drop)
    }

    /// Deletes the user's grants, or those of one tier, or the one with this id. Returns how many.
    pub async fn revoke(&self, user_id: &str, tier: Option<&str>, id: Option<&str>) -> Result<usize> {
        let grants = self.rest.from("manual_grants").select("id").eq("user_id", user_id);
        let chosen = [("tier", tier), ("id", id)]
            .into_iter()
            .filter_map(|(column, value)| Some((column, value?)))
            .fold(grants, |grants, (column, value)| grants.eq(column, value));
        self.fetch::<Vec<IgnoredAny>>(chosen.delete()).await.map(|deleted| deleted.len())
    }
}
