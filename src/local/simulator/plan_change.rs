//! Changing a subscription's plan, now or at its billing date.

use serde_json::{Value, json};

use super::{
    charges::discounted,
    lists::shown,
    objects::{self, after_a_cycle, cost, items, moment, new_id, text, time, whole, with, with_tax},
    world::{Answer, World, invalid, refuse},
};

/// What a request would do.
struct Quote {
    before: Value,
    after: Value,
    /// Before tax. For a scheduled change it is the later charge, which Dodo's preview may quote.
    charge: i64,
    /// What the unused time is worth beyond that.
    credit: i64,
    is_scheduled: bool,
}

impl World {
    pub(super) fn preview_change(&self, id: &Value, request: &Value) -> Answer {
        let Quote { before, after, charge, credit, is_scheduled } = self.quote(id, request)?;
        let (currency, total) = (&after["currency"], with_tax(charge));
        let line = json!({
            "type": "subscription", "id": id, "product_id": after["product_id"], "currency": currency, "proration_factor": 1.0,
            "quantity": after["quantity"], "unit_price": whole(&after["recurring_pre_tax_amount"]) / whole(&after["quantity"]),
            "tax_inclusive": false,
        });
        let summary = json!({
            "currency": currency, "total_amount": total, "tax": total - charge, "customer_credits": credit,
            "settlement_currency": currency, "settlement_amount": total,
        });
        let effective_at = if is_scheduled { before["next_billing_date"].clone() } else { time(self.now).into() };
        Ok(
            json!({"immediate_charge": {"effective_at": effective_at, "line_items": [line], "summary": summary}, "new_plan": shown(after)}),
        )
    }

    /// The reply is the same whether or not the card pays.
    pub fn change_plan(&mut self, id: &Value, request: &Value) -> Answer {
        let Quote { before, after, charge, credit, is_scheduled } = self.quote(id, request)?;
        if self.all("payments").iter().any(|it| it["subscription_id"] == *id && it["status"] == "processing") {
            return refuse(409, "PREVIOUS_PAYMENT_PENDING", "an earlier charge has not settled");
        }
        let charge = if is_scheduled { 0 } else { charge };
        let status = if charge > 0 { self.card_outcome(id) } else { "succeeded" };
        if charge > 0 {
            self.charge(&after, charge, status);
        }
        if is_scheduled {
            let change = json!({
                "id": new_id("sch"), "product_id": after["product_id"], "quantity": after["quantity"], "addons": after["addons"],
                "effective_at": before["next_billing_date"], "created_at": time(self.now),
            });
            self.scheduled_requests.insert(text(id).into(), request.clone());
            self.announce("subscription", &[], &with(before, json!({"scheduled_change": change})));
        } else if status != "succeeded" && request["on_payment_failure"] == "prevent_change" {
            self.pending_changes.insert(text(id).into(), request.clone());
            // Dodo does not say whether a scheduled change outlives a failed one that was to discard it.
            if !before["scheduled_change"].is_null() {
                self.announce("subscription", &[], &with(before, json!({"scheduled_change": null})));
            }
        } else if status == "failed" {
            self.announce("subscription", &["on_hold"], &with(after, json!({"status": "on_hold"})));
        } else {
            *self.credits.entry(text(id).into()).or_default() += credit;
            self.keep_discounts(id, &request["discount_codes"]);
            self.announce("subscription", &["plan_changed"], &after);
        }
        Ok(json!({"payment_id": null, "payment_link": null, "client_secret": null, "expires_on": null}))
    }

    pub(super) fn drop_scheduled_change(&mut self, id: &Value) -> Answer {
        let Ok(mut subscription) = self.get("subscriptions", id) else {
            return invalid("there is no such subscription");
        };
        if subscription["scheduled_change"].take().is_null() {
            return refuse(404, "NOT_FOUND", "no change is scheduled");
        }
        self.announce("subscription", &[], &subscription);
        Ok(Value::Null)
    }

    fn quote(&self, id: &Value, request: &Value) -> Answer<Quote> {
        let (before, product) = (self.get("subscriptions", id)?, self.get("products", &request["product_id"])?);
        let (quantity, mode) = (whole(&request["quantity"]), text(&request["proration_billing_mode"]));
        let is_scheduled = request["effective_at"] == "next_billing_date";
        let is_blocked = !before["scheduled_change"].is_null() && request["cancel_scheduled_change_plan"] != true;
        let is_offered = |addon: &Value| items(&product["addons"]).contains(&addon["addon_id"]);
        let refusals = [
            (before["status"] != "active", 422, "INACTIVE_SUBSCRIPTION_PLAN_CHANGE_NOT_SUPPORTED"),
            (before["on_demand"] == true, 422, "ON_DEMAND_PLAN_CHANGE_NOT_SUPPORTED"),
            (before["cancel_at_next_billing_date"] == true, 422, "PLAN_CHANGE_NOT_ALLOWED_FOR_SCHEDULED_CANCELLATION"),
            (self.pending_changes.contains_key(text(id)), 409, "PENDING_PLAN_CHANGE_EXISTS"),
            (is_blocked, 409, "SCHEDULED_PLAN_CHANGE_EXISTS"),
            (product["archived"] == true, 422, "PRODUCT_IS_DELETED"),
            (!items(&request["addons"]).iter().all(is_offered), 422, "INVALID_REQUEST_BODY"),
            (
                quantity < 1 || product["is_recurring"] != true || is_scheduled && mode != "full_immediately",
                422,
                "INVALID_REQUEST_BODY",
            ),
        ];
        if let Some((_, status, code)) = refusals.into_iter().find(|(applies, ..)| *applies) {
            return refuse(status, code, "the plan cannot be changed like this now");
        }

        let old_price =
            discounted(whole(&before["recurring_pre_tax_amount"]), &json!(self.discount_codes.get(text(id))))?;
        let new_price = discounted(cost(&product, quantity), &request["discount_codes"])?;
        let charge = match mode {
            "prorated_immediately" => new_price - (old_price as f64 * self.unused_share(&before)).round() as i64,
            "prorated_immediately_keep_cycle" => {
                ((new_price - old_price) as f64 * self.unused_share(&before)).round() as i64
            }
            "difference_immediately" => new_price - old_price,
            "full_immediately" => new_price,
            "do_not_bill" => 0,
            _ => return invalid("proration_billing_mode is missing or unknown"),
        };
        // Addons that are not sent again are removed.
        let mut after = with(before.clone(), json!({"addons": items(&request["addons"]), "scheduled_change": null}));
        after = objects::on_plan(after, &product, quantity);
        if !matches!(mode, "do_not_bill" | "prorated_immediately_keep_cycle") {
            let next = after_a_cycle(&after, self.now);
            after = with(after, json!({"previous_billing_date": time(self.now), "next_billing_date": time(next)}));
        }
        Ok(Quote { before, after, charge: charge.max(0), credit: (-charge).max(0), is_scheduled })
    }

    /// Of the period that was paid for. A trial was not.
    fn unused_share(&self, subscription: &Value) -> f64 {
        let [created, from, to] =
            ["created_at", "previous_billing_date", "next_billing_date"].map(|name| moment(&subscription[name]));
        if whole(&subscription["trial_period_days"]) > 0 && from == created {
            return 0.0;
        }
        ((to - self.now).as_seconds_f64() / (to - from).as_seconds_f64().max(1.0)).clamp(0.0, 1.0)
    }
}
