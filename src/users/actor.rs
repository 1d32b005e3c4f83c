//! Who makes a request, and whose billing it is about: their own, or a team's.

use std::sync::Arc;

use crate::{
    auth::{TEAM_PREFIX, User},
    store::teams::Membership,
};

pub struct Actor {
    pub caller: Arc<User>,
    /// The owner's id in our tables.
    pub owner_id: String,
    pub team: Option<Membership>,
}

impl Actor {
    pub fn alone(caller: Arc<User>) -> Self {
        Self { owner_id: caller.id.clone(), caller, team: None }
    }

    pub fn for_team(caller: Arc<User>, team_id: &str, membership: Membership) -> Self {
        Self { owner_id: format!("{TEAM_PREFIX}{team_id}"), caller, team: Some(membership) }
    }

    pub fn can_manage(&self) -> bool {
        self.team.as_ref().is_none_or(|team| team.can_manage)
    }

    /// How many seats are needed.
    pub fn members(&self) -> i32 {
        self.team.as_ref().map_or(1, |team| team.members.max(1))
    }
}
