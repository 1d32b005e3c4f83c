//! What a request for another plan comes to, for `preview` and `change` alike.

use chrono::{DateTime, Utc};
use serde_json::{Value, json};

use super::{Result, Session, refusal::*, rules::Step, subscription::named_or};
use crate::{
    dodo::api::{
        Api, ApiError,
        subscriptions::{Plan, Subscription},
    },
    store::billing_state::Owned,
    telemetry::ignored_fields,
};

const MAX_DISCOUNT_CODES: usize = 20;

pub struct Wish {
    pub subscription_id: Option<String>,
    pub product_id: String,
    pub quantity: Option<i32>,
    pub discount_codes: Vec<String>,
    pub expected_action: Option<String>,
}

pub(super) struct Change {
    pub current: Subscription,
    pub wanted: Plan,
    pub step: Step,
    discount_codes: Vec<String>,
    /// What we know of the subscription.
    pub owned: Owned,
    /// Whether the change that waits is to a plan that is sold by the seat.
    pub waits_per_seat: bool,
    is_into_another_currency: bool,
}

impl Session {
    pub(super) async fn plan(&self, wish: Wish) -> Result<Change> {
        let billing = self.billing_state_for(&wish.product_id).await?;
        let subject = billing.product(&wish.product_id).and_then(|product| billing.subject(product));
        let owned = named_or(&billing, wish.subscription_id.as_deref(), subject.or(billing.shown()))?;
        billing.check_target(owned, &wish.product_id)?;
        self.admit()?;

        // The mirror may have been behind Dodo, whose reply leaves out a change that no longer waits.
        let current = self.at_dodo(&owned.subscription_id).await?;
        let billing = self.billing_state().await?;
        let stored = named_or(&billing, Some(&current.subscription_id), None)?.clone();
        let owned = Owned { scheduled_plan: current.scheduled_change.clone(), ..stored };
        let product = billing.check_target(&owned, &wish.product_id)?;
        let quantity = wish.quantity.unwrap_or(billing.usual_quantity(product, Some(&owned), &self.actor));
        let wanted = Plan { product_id: wish.product_id, quantity };
        let waiting = current.scheduled_change.as_ref().or(owned.owed_change.as_ref().map(|owed| &owed.plan));
        let step = match billing.may_change(&owned, &wanted, &self.actor)? {
            // This is what a repeat of a request for more seats looks like. It must not withdraw a change of plan.
            Step::Stay
                if product.is_per_seat
                    && wish.quantity.is_some()
                    && wish.expected_action.as_deref() != Some("keep")
                    && waiting.is_some_and(|plan| plan.product_id != wanted.product_id) =>
            {
                Step::Wait
            }
            step => step,
        };
        let waits_per_seat = waiting.is_some_and(|plan| billing.is_per_seat(&plan.product_id));
        step.check_expected(wish.expected_action.as_deref())?;
        step.check_codes(!wish.discount_codes.is_empty(), wish.expected_action.as_deref())?;
        let currency = billing.product(&wanted.product_id).and_then(|product| product.currency.as_ref());
        let is_into_another_currency = currency.zip(current.currency.as_ref()).is_some_and(|(new, old)| new != old);
        Ok(Change {
            current,
            wanted,
            step,
            discount_codes: wish.discount_codes,
            owned,
            waits_per_seat,
            is_into_another_currency,
        })
    }

    /// Finds the real cause where Dodo's refusal of a change hides it.
    pub(super) async fn explained<T>(&self, change: &Change, outcome: Result<T>) -> Result<T> {
        match &outcome {
            // Dodo calls a change pending also after its charge has failed.
            Err(Refusal::Rule(CHANGE_PENDING)) => match self.dodo.last_failure(&change.owned.subscription_id).await {
                Ok(Some(at)) if change.owned.was_declined || Some(at) > change.owned.declined_at => {
                    self.declined(change, at).await
                }
                _ => outcome,
            },
            // Dodo does not say whether it takes such a change, nor with which code it would refuse.
            Err(Refusal::Dodo(ApiError::Refused { status, .. }))
                if change.is_into_another_currency && status.is_client_error() =>
            {
                Err(UNCHANGEABLE.into())
            }
            _ => outcome,
        }
    }

    pub(super) async fn declined<T>(&self, Change { current, .. }: &Change, at: DateTime<Utc>) -> Result<T> {
        self.store.note_decline(&current.subscription_id, at, current.payment_method_id.as_deref()).await?;
        Err(DECLINED.into())
    }

    pub(super) async fn request_for(
        &self,
        Change { current, wanted, step, discount_codes, .. }: &Change,
    ) -> Result<Value> {
        let mut request = request(&self.dodo, current, wanted, *step).await?;
        match discount_codes.len() {
            // An empty list would remove the subscription's discounts.
            0 => {}
            1..=MAX_DISCOUNT_CODES => request["discount_codes"] = json!(discount_codes),
            _ => ignored_fields::report(self.action, ["discount_codes"]),
        }
        Ok(request)
    }
}

/// What to ask Dodo for a change.
pub(super) async fn request(dodo: &Api, current: &Subscription, wanted: &Plan, step: Step) -> Result<Value> {
    // Dodo removes addons that are not sent again. As in its portal, those that the new product lacks go.
    let mut addons = Vec::from_iter(current.addons.iter().flatten());
    if !addons.is_empty() && wanted.product_id != current.product_id {
        let offered = dodo.addons_of(&wanted.product_id).await?;
        addons.retain(|addon| offered.contains(&addon.addon_id));
    }
    let mut request = json!({
        "product_id": wanted.product_id, "quantity": wanted.quantity, "on_payment_failure": "prevent_change",
        "addons": addons, "proration_billing_mode": "prorated_immediately",
    });
    match step {
        Step::Downgrade => {
            // The only mode that Dodo schedules.
            request["proration_billing_mode"] = "full_immediately".into();
            request["effective_at"] = "next_billing_date".into();
            // Its charge replaces the renewal. Were the change dropped when that fails, the dearer plan would renew.
            request["on_payment_failure"] = "apply_change".into();
            if current.scheduled_change.is_some() {
                request["cancel_scheduled_change_plan"] = true.into();
            }
        }
        Step::AddSeats => {
            request["proration_billing_mode"] = "prorated_immediately_keep_cycle".into();
            request["cancel_scheduled_change_plan"] = true.into();
        }
        _ => {}
    }
    Ok(request)
}
