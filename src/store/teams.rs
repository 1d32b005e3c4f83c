//! Queries about teams.

use serde::Deserialize;
use serde_json::json;

use super::{Result, Store};

/// What the app's view says about a user in a team.
#[derive(Deserialize)]
pub struct Membership {
    pub can_manage: bool,
    pub name: Option<String>,
    pub members: i32,
    pub is_caller_erased: bool,
}

impl Store {
    /// `None` if the user is no member, or there is no such team.
    pub async fn membership(&self, team_id: &str, user_id: &str) -> Result<Option<Membership>> {
        self.call("billing_membership", json!({"team": team_id, "member": user_id})).await
    }
}
