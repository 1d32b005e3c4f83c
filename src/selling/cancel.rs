//! Cancelling. Any owner may, since it costs nobody anything.

use serde_json::json;

use super::{Result, Visit};
use crate::{
    dodo::api::subscriptions::Subscription,
    store::accounts::{Access, Owned},
};

impl Visit {
    pub async fn cancel(
        self,
        named: Option<String>,
        feedback: Option<String>,
        comment: Option<String>,
    ) -> Result<Access> {
        let Owned { subscription_id: id, undone_by, .. } = self.owned(named).await?;
        self.admit()?;
        let before = self.at_dodo(&id).await?;
        // One that is not active, or whose payment was undone, has no paid period to see out, and retries would go on charging.
        let is_at_once = before.status != "active" || undone_by.is_some();
        let is_done = |it: &Subscription| it.has_ended() || !is_at_once && it.is_cancel_scheduled();
        if is_done(&before) {
            return self.account().await;
        }

        let mut request =
            if is_at_once { json!({"status": "cancelled"}) } else { json!({"cancel_at_next_billing_date": true}) };
        request["cancel_reason"] = "cancelled_by_customer".into();
        for (name, given) in [("cancellation_feedback", feedback), ("cancellation_comment", comment)] {
            if let Some(text) = given {
                request[name] = text.into();
            }
        }
        self.confirm_at_dodo(&id, self.dodo.update_subscription(&id, &request).await, is_done).await
    }
}
