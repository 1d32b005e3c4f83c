//! Undoing a scheduled cancel.

use serde_json::json;

use super::{Result, Visit, refusal::INACTIVE};
use crate::store::accounts::Access;

impl Visit {
    pub async fn resume(self, named: Option<String>) -> Result<Access> {
        let id = self.owned_and_linked(named).await?.subscription_id;
        self.admit()?;
        let before = self.at_dodo(&id).await?;
        if before.has_ended() {
            return Err(INACTIVE.into());
        }
        if !before.is_cancel_scheduled() {
            return self.account().await;
        }
        let call = self.dodo.update_subscription(&id, &json!({"cancel_at_next_billing_date": false})).await;
        self.confirm_at_dodo(&id, call, |after| !after.is_cancel_scheduled()).await
    }
}
