//! Cancelling. Any owner may, since it costs nobody anything.

use serde_json::json;

use super::{Result, Visit, subscription::named_or};
use crate::{
    dodo::api::subscriptions::Subscription,
    store::{accounts::Access, standing::Owned},
};

impl Visit {
    pub async fn cancel(
        self,
        named: Option<String>,
        feedback: Option<String>,
        comment: Option<String>,
    ) -> Result<Access> {
        let standing = self.standing().await?;
        // The first of two clicks may have made another subscription the one that is shown.
        if named.is_none() && standing.subscriptions.iter().any(|owned| owned.was_just_cancelled) {
            return self.account().await;
        }
        // With none shown, a late repeat must find the subscription that it ended.
        let default = standing.shown().or(standing.subscriptions.first());
        let Owned { subscription_id: id, undone_by, .. } = named_or(&standing, named.as_deref(), default)?;
        self.admit()?;
        if named.is_none() {
            self.store.stamp(id, "cancel_asked_at").await?;
        }
        let before = self.at_dodo(id).await?;
        // Dodo would go on charging one that is on hold, or whose payment was undone.
        let is_at_once = before.status != "active" || undone_by.is_some();
        let is_done = |it: &Subscription| it.has_ended() || !is_at_once && it.is_cancel_scheduled();
        if is_done(&before) {
            return self.account().await;
        }

        if is_at_once {
            // Before the call, so that its webhook is not taken for the merchant's cancel.
            self.store.stamp(id, "owner_cancelled_at").await?;
        }
        let mut request =
            if is_at_once { json!({"status": "cancelled"}) } else { json!({"cancel_at_next_billing_date": true}) };
        request["cancel_reason"] = "cancelled_by_customer".into();
        for (name, given) in [("cancellation_feedback", feedback), ("cancellation_comment", comment)] {
            if let Some(text) = given {
                request[name] = text.into();
            }
        }
        self.confirm_at_dodo(id, self.dodo.update_subscription(id, &request).await, is_done).await
    }
}
