//! A team to test with.

use serde_json::Value;

use super::{dodo::Dodo, project::Project};

/// `boss` and `deputy` manage the team 42, and `member` does not. Both tiers are sold by the seat.
pub async fn with_team() -> (Project, Dodo) {
    let (project, dodo) = Project::with_dodo().await;
    dodo.send_events_to(&project.service).await;
    let team = "create table members (team_id, user_id, can_manage, team_name) as
            values ('42', 'boss', true, 'Acme'), ('42', 'deputy', true, 'Acme'), ('42', 'member', false, 'Acme');
        create or replace view billing_team_members as table members; update plans set is_per_seat = true";
    project.db.run(team).await;
    (project, dodo)
}

impl Project {
    pub async fn buy_for_team(&self, manager: &str, order: Value) {
        super::dodo::submit_form(&self.post("/me/checkout?team=42", manager, order).await.ok()["checkout_url"], 0)
            .await;
    }

    pub async fn team_account(&self) -> Value {
        self.get("/me/subscription?team=42", "member").await.ok()
    }
}
