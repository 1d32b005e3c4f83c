//! Undoing a scheduled cancel.

use serde_json::json;

use super::{Result, Session, refusal::INACTIVE, subscription::named_or};
use crate::store::{accounts::Access, billing_state::Owned};

impl Session {
    pub async fn resume(self, named: Option<String>) -> Result<Access> {
        let billing = self.billing_state().await?;
        let is_theirs = |owned: &&Owned| owned.is_open && billing.may_resume(owned).is_ok();
        let another = billing.subscriptions.iter().filter(is_theirs).find(|owned| owned.cancel_at_next_billing_date);
        let owned =
            named_or(&billing, named.as_deref(), billing.shown().filter(is_theirs).or(another).or(billing.shown()))?;
        billing.may_resume(owned)?;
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
        let billing = self.billing_state().await?;
        billing.may_resume(named_or(&billing, Some(&id), None)?)?;
        let call = self.dodo.update_subscription(&id, &json!({"cancel_at_next_billing_date": false})).await;
        self.confirm_at_dodo(&id, call, |after| !after.is_cancel_scheduled()).await
    }
}
