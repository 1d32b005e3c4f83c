//! Changing plans.

use std::time::Duration;

use serde_json::Value;

use super::{
    Result, Visit,
    plan::{Step, Wish},
    refusal::{CHANGE_PENDING, DECLINED},
};
use crate::{
    dodo::api::subscriptions::{Plan, Subscription},
    store::accounts::Access,
};

/// Before each look at whether an upgrade's charge has gone through.
const PAUSES: [Duration; 4] =
    [Duration::ZERO, Duration::from_millis(500), Duration::from_secs(1), Duration::from_secs(2)];

impl Visit {
    pub async fn change(self, wish: Wish) -> Result<Access> {
        let (current, wanted, step) = self.plan(wish).await?;
        let id = &current.subscription_id;
        match step {
            Step::Stay if current.scheduled_change.is_some() => {
                self.confirm_at_dodo(id, self.dodo.drop_scheduled_change(id).await, |after| {
                    after.scheduled_change.is_none()
                })
                .await
            }
            Step::Stay | Step::Wait => self.account().await,
            Step::Downgrade(request) => {
                let call = self.dodo.change_plan(id, &request, None).await;
                self.confirm_at_dodo(id, call, |after| after.scheduled_change.as_ref() == Some(&wanted)).await
            }
            Step::Upgrade(request) => self.upgrade(&current, &wanted, &request).await,
        }
    }

    async fn upgrade(&self, current: &Subscription, wanted: &Plan, request: &Value) -> Result<Access> {
        let id = &current.subscription_id;
        let failures = self.dodo.failed_payments(id).await?;
        // A repeat, on any instance, finds this same state until the charge succeeds or fails, so
        // Dodo takes it for the same request.
        let Subscription { product_id, quantity, previous_billing_date, payment_method_id, .. } = current;
        let occasion =
            format!("{id} {product_id} {quantity} {previous_billing_date:?} {payment_method_id:?} {failures}");
        let call = self.dodo.change_plan(id, request, Some(&occasion)).await;
        if call.is_err() {
            return self.confirm_at_dodo(id, call, |after| after.plan() == *wanted).await;
        }
        for pause in PAUSES {
            tokio::time::sleep(pause).await;
            if self.at_dodo(id).await?.plan() == *wanted {
                return self.account().await;
            }
            if self.dodo.failed_payments(id).await? > failures {
                return Err(DECLINED.into());
            }
        }
        Err(CHANGE_PENDING.into())
    }
}
