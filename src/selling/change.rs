//! Changing plans.

use std::time::Duration;

use chrono::Utc;
use serde_json::Value;

use super::{
    Result, Session,
    plan::{Change, Wish},
    refusal::CHANGE_PENDING,
    rules::Step,
};
use crate::{
    dodo::api::{ApiError, subscriptions::Subscription},
    store::accounts::Access,
};

/// Before each look at whether an upgrade's charge has gone through.
const PAUSES: [Duration; 4] =
    [Duration::ZERO, Duration::from_millis(500), Duration::from_secs(1), Duration::from_secs(2)];

impl Session {
    pub async fn change(self, wish: Wish) -> Result<Access> {
        let change = self.plan(wish).await?;
        let account = self.explained(&change, self.carry_out(&change).await).await?;
        // The user's newer wish replaces one that was still to be scheduled again. A refused wish does not.
        if change.owned.owed_change.is_some() && !matches!(change.step, Step::AddSeats | Step::Wait) {
            self.store.owe_change(&change.current.subscription_id, None).await?;
        }
        Ok(account)
    }

    async fn carry_out(&self, change: &Change) -> Result<Access> {
        let Change { current, wanted, step, .. } = change;
        let id = &current.subscription_id;
        match step {
            Step::Stay if current.scheduled_change.is_some() => {
                self.confirm_at_dodo(id, self.dodo.drop_scheduled_change(id).await, |after| {
                    after.scheduled_change.is_none()
                })
                .await
            }
            Step::Stay | Step::Wait => self.account().await,
            Step::Downgrade => {
                let call = self.dodo.change_plan(id, &self.request_for(change).await?, None).await;
                self.confirm_at_dodo(id, call, |after| after.scheduled_change.as_ref() == Some(wanted)).await
            }
            Step::Upgrade => self.upgrade(change, &self.request_for(change).await?).await,
            Step::AddSeats => self.add_seats(change).await,
        }
    }

    pub(super) async fn upgrade(&self, change: &Change, request: &Value) -> Result<Access> {
        let Change { current, wanted, owned, .. } = change;
        let (id, refused_at) = (&current.subscription_id, &owned.change_refused_at);
        let failures = self.dodo.failed_payments(id).await?;
        // A repeat, on any instance, finds this same state until the charge succeeds or fails, so
        // Dodo takes it for the same request.
        let Subscription { product_id, quantity, previous_billing_date, payment_method_id, .. } = current;
        let occasion = format!(
            "{id} {product_id} {quantity} {previous_billing_date:?} {payment_method_id:?} {failures} {refused_at:?}"
        );
        let call = self.dodo.change_plan(id, request, Some(&occasion)).await;
        // Dodo may repeat a refusal to the same request for a day. Nothing was charged, so the next may differ.
        if call.as_ref().is_err_and(ApiError::is_final_refusal) {
            self.store.stamp(id, "change_refused_at").await?;
        }
        if call.is_err() {
            return self.confirm_at_dodo(id, call, |after| after.plan() == *wanted).await;
        }
        for pause in PAUSES {
            tokio::time::sleep(pause).await;
            if self.at_dodo(id).await?.plan() == *wanted {
                return self.account().await;
            }
            if self.dodo.failed_payments(id).await? > failures {
                return self.declined(change, Utc::now()).await;
            }
        }
        Err(CHANGE_PENDING.into())
    }
}
