//! Queries on `manual_grants`.

use chrono::{DateTime, Utc};
use serde::de::IgnoredAny;
use serde_json::json;

use super::{Result, Store};

impl Store {
    pub async fn is_tier(&self, name: &str) -> Result<bool> {
        self.any(self.rest.from("tiers").eq("name", name)).await
    }

    pub async fn grant(
        &self,
        user_id: &str,
        tier: &str,
        ends_at: Option<DateTime<Utc>>,
        note: Option<&str>,
    ) -> Result<()> {
        // The id is ours, so that a retry adds no second row.
        let id = format!("{:032x}", rand::random::<u128>());
        let grant = json!({"id": id, "user_id": user_id, "tier": tier, "ends_at": ends_at, "note": note});
        self.fetch::<IgnoredAny>(self.rest.from("manual_grants").upsert(grant.to_string())).await.map(drop)
    }

    /// Deletes the user's grants, or those of one tier. Returns how many.
    pub async fn revoke(&self, user_id: &str, tier: Option<&str>) -> Result<usize> {
        let grants = self.rest.from("manual_grants").select("id").eq("user_id", user_id);
        let chosen = tier.into_iter().fold(grants, |grants, tier| grants.eq("tier", tier));
        self.fetch::<Vec<IgnoredAny>>(chosen.delete()).await.map(|deleted| deleted.len())
    }
}
