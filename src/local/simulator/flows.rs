//! The life of a purchase after its checkout, and the events that Dodo sends along it.

use chrono::TimeDelta;
use serde_json::{Value, json};

use super::{
    objects::{self, after_a_cycle, moment, new_id, text, time, whole, with},
    world::{Answer, World, invalid, refuse},
};

const FEEDBACK: &str =
    "too_expensive missing_features switched_service unused customer_service low_quality too_complex other";

impl World {
    /// The billing date comes early: a scheduled cancel or change falls due, and the card is charged.
    pub fn renew(&mut self, id: &Value, pays: bool) -> Answer<()> {
        let mut subscription = self.live_subscription(id)?;
        self.pending_changes.remove(text(id));
        let (due, term_end) = (moment(&subscription["next_billing_date"]), moment(&subscription["expires_at"]));
        let is_last_cycle = subscription["expires_at"].is_string() && term_end <= due + TimeDelta::days(3);
        // A period that began before the last one's end would be a restart, and no renewal.
        if due > self.now {
            subscription["next_billing_date"] = time(self.now).into();
            if subscription["expires_at"].is_string() {
                subscription["expires_at"] = time(term_end - (due - self.now)).into();
            }
            self.announce("subscription", &[], &subscription);
            self.now += TimeDelta::microseconds(1);
        }
        if subscription["cancel_at_next_billing_date"] == true || is_last_cycle {
            self.announce("subscription", &["expired"], &with(subscription, json!({"status": "expired"})));
            return Ok(());
        }

        let pays = pays && subscription["has_payment_method"] != false;
        let (mut names, change) = (Vec::new(), subscription["scheduled_change"].take());
        let request = self.scheduled_requests.remove(text(id)).unwrap_or_default();
        // If the change's charge fails under `prevent_change`, the old plan is what is owed.
        if let Ok(product) = self.get("products", &change["product_id"])
            && (pays || request["on_payment_failure"] != "prevent_change")
        {
            subscription = objects::on_plan(subscription, &product, whole(&change["quantity"]));
            subscription["addons"] = json!(objects::items(&change["addons"]));
            self.keep_discounts(id, &request["discount_codes"]);
            names.push("plan_changed");
        }
        self.charge_renewal(&subscription, pays)?;
        let outcome = if pays {
            names.extend((subscription["status"] != "active").then_some("active").into_iter().chain(["renewed"]));
            let next = after_a_cycle(&subscription, self.now);
            json!({"status": "active", "previous_billing_date": time(self.now), "next_billing_date": time(next)})
        } else {
            names.push("on_hold");
            json!({"status": "on_hold"})
        };
        self.announce("subscription", &names, &objects::without(with(subscription, outcome), "past_due_ends_at"));
        Ok(())
    }

    /// Also settles what is owed.
    pub fn replace_card(&mut self, id: &Value) -> Answer<()> {
        let subscription =
            with(self.live_subscription(id)?, json!({"payment_method_id": new_id("pm"), "has_payment_method": true}));
        self.cards.remove(text(id));
        self.pending_changes.remove(text(id));
        if matches!(text(&subscription["status"]), "on_hold" | "past_due") {
            self.put("subscriptions", subscription);
            return self.renew(id, true);
        }
        self.announce("subscription", &["update_payment_method"], &subscription);
        Ok(())
    }

    /// `PATCH /subscriptions/{id}`.
    pub fn update_subscription(&mut self, id: &Value, request: &Value) -> Answer {
        let mut subscription = self.live_subscription(id)?;
        let is_cancel = request["status"] == "cancelled" || request["cancel_at_next_billing_date"] == true;
        let feedback = &request["cancellation_feedback"];
        if !(feedback.is_null() || FEEDBACK.split(' ').any(|known| feedback == known)) {
            return invalid("cancellation_feedback is not one of the known values");
        }
        if !(is_cancel || feedback.is_null() && request["cancellation_comment"].is_null()) {
            return invalid("feedback goes only with a cancel");
        }
        for name in
            ["cancel_at_next_billing_date", "cancellation_feedback", "cancellation_comment", "metadata", "billing"]
        {
            if !request[name].is_null() {
                subscription[name] = request[name].clone();
            }
        }
        let (names, changes): (&[_], _) = match request["status"].as_str() {
            None if request["cancel_at_next_billing_date"] == true => (&["plan_changed"], json!({})),
            None => (&[], json!({})),
            Some(_) if subscription["status"] == "pending" => {
                return invalid("a pending subscription can only become active or fail");
            }
            Some("cancelled") => (
                &["cancelled"],
                json!({"status": "cancelled", "cancelled_at": time(self.now), "cancel_at_next_billing_date": false}),
            ),
            Some("paused") => (&["paused"], json!({"status": "paused", "paused_at": time(self.now)})),
            Some("active") if subscription["status"] == "paused" => {
                (&["unpaused"], json!({"status": "active", "paused_at": null}))
            }
            Some(_) => return invalid("the subscription cannot be given that status"),
        };
        let subscription = with(subscription, changes);
        self.announce("subscription", names, &subscription);
        Ok(subscription)
    }

    /// A subscription stays active, and bills again.
    pub fn refund(&mut self, payment_id: &Value) -> Answer {
        let payment = self.get("payments", payment_id)?;
        if payment["status"] != "succeeded" || payment["refund_status"] == "full" {
            return invalid("the payment has nothing to refund");
        }
        let refund = objects::refund(&payment, self.now);
        self.announce("refund", &["succeeded"], &refund);
        let listed = objects::without(refund.clone(), "customer metadata brand_id");
        self.put("payments", with(payment, json!({"refund_status": "full", "refunds": [listed]})));
        Ok(refund)
    }

    /// The buyer's bank takes the money back. Here too a subscription stays active.
    pub fn charge_back(&mut self, payment_id: &Value) -> Answer<()> {
        let payment = self.get("payments", payment_id)?;
        if payment["status"] != "succeeded" || !objects::items(&payment["disputes"]).is_empty() {
            return invalid("the payment has nothing to dispute");
        }
        let opened = objects::dispute(&payment, self.now);
        self.announce("dispute", &["opened"], &opened);
        self.now += TimeDelta::microseconds(1);
        let lost = with(opened, json!({"dispute_status": "dispute_lost"}));
        self.announce("dispute", &["lost"], &lost);
        self.put("payments", with(payment, json!({"disputes": [lost]})));
        Ok(())
    }

    pub(super) fn live_subscription(&self, id: &Value) -> Answer {
        let subscription = self.get("subscriptions", id)?;
        match text(&subscription["status"]) {
            "cancelled" | "expired" | "failed" => refuse(422, "SUBSCRIPTION_INACTIVE", "the subscription has ended"),
            _ => Ok(subscription),
        }
    }
}
