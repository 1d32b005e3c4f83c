//! Undoing a scheduled cancel.

use serde_json::json;

use super::{Result, Visit, refusal::INACTIVE, subscription::named_or};
use crate::store::{accounts::Access, standing::Owned};

impl Visit {
    pub async fn resume(self, named: Option<String>) -> Result<Access> {
        let standing = self.standing().await?;
        let is_theirs = |owned: &&Owned| owned.is_open && standing.may_resume(owned).is_ok();
        let another = standing.subscriptions.iter().filter(is_theirs).find(|owned| owned.cancel_at_next_billing_date);
        let owned =
            named_or(&standing, named.as_deref(), standing.shown().filter(is_theirs).or(another).or(standing.shown()))?;
        standing.may_resume(owned)?;
        let id = owned.subscription_id.clone();
        self.admit()?;
        let before = self.at_dodo(&id).await?;
        if before.has_ended() {
            return Err(INACTIVE.into());
        }
        if !before.is_cancel_scheduled() {
            return self.account().await;
        }
        // The mirror may have been behind Dodo.
        let standing = self.standing().await?;
        standing.may_resume(named_or(&standing, Some(&id), None)?)?;
        let call = self.dodo.update_subscription(&id, &json!({"cancel_at_next_billing_date": false})).await;
        self.confirm_at_dodo(&id, call, |after| !after.is_cancel_scheduled()).await
    }
}
