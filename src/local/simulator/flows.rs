//! The life of a purchase, and the events that Dodo sends along it.

use chrono::TimeDelta;
use serde_json::{Value, json};

use super::{
    objects::{self, after_a_cycle, cost, items, moment, new_id, text, time, whole, with},
    world::{Answer, Card, World, invalid, refuse},
};

/// Each with the percentage that is left to pay.
const DISCOUNTS: [(&str, i64); 2] = [("HALF", 50), ("FREE", 0)];
const FEEDBACK: &str =
    "too_expensive missing_features switched_service unused customer_service low_quality too_complex other";

impl World {
    /// Returns the session's id.
    pub(super) fn open_checkout(&mut self, request: &Value) -> Answer<String> {
        let cart = self.cart(request)?;
        if !(1..=20).contains(&cart.len())
            || cart.iter().filter(|(product, _)| product["is_recurring"] == true).count() > 1
        {
            return invalid("product_cart takes 1 to 20 products, of which one may be recurring");
        }
        discounted(0, request)?;
        if let Some(id) = request["customer"].get("customer_id") {
            self.get("customers", id)?;
        }
        let id = new_id("cks");
        self.put(
            "checkouts",
            with(request.clone(), json!({"id": id, "created_at": time(self.now), "payment_id": null})),
        );
        Ok(id)
    }

    /// Each product with its quantity.
    pub(super) fn cart(&self, session: &Value) -> Answer<Vec<(Value, i64)>> {
        let line = |line: &Value| match (self.get("products", &line["product_id"])?, whole(&line["quantity"])) {
            (product, _) if product["archived"] == true => refuse(422, "PRODUCT_IS_DELETED", "the product is archived"),
            (product, quantity @ 1..) => Ok((product, quantity)),
            _ => invalid("quantity must be 1 or more"),
        };
        items(&session["product_cart"]).iter().map(line).collect()
    }

    /// Returns the payment. A session is used once.
    pub fn complete_checkout(&mut self, id: &Value, pays: bool) -> Answer {
        let session = self.get("checkouts", id)?;
        if !session["payment_id"].is_null() {
            return self.get("payments", &session["payment_id"]);
        }
        let (recurring, once): (Vec<_>, Vec<_>) =
            self.cart(&session)?.into_iter().partition(|(it, _)| it["is_recurring"] == true);
        let mut payer = json!({"customer": self.buyer(&session["customer"]), "metadata": session["metadata"]});
        let mut due = once.iter().fold(0_i64, |sum, (product, quantity)| sum.saturating_add(cost(product, *quantity)));
        if let Some((product, quantity)) = recurring.first() {
            payer = objects::subscription(product, *quantity, &payer["customer"], &payer["metadata"], self.now);
            let is_trial = payer["trial_period_days"] != 0;
            due = due.saturating_add(if is_trial { 0 } else { cost(product, *quantity) });
            match (pays, is_trial) {
                (true, true) => self.announce("subscription", &["active"], &payer),
                (true, false) => self.announce("subscription", &["active", "renewed"], &payer),
                (false, _) => {
                    self.announce("subscription", &["failed"], &with(payer.clone(), json!({"status": "failed"})))
                }
            }
        }

        let status = if pays { "succeeded" } else { "failed" };
        let cart =
            once.iter().map(|(product, quantity)| json!({"product_id": product["product_id"], "quantity": quantity}));
        let bought =
            json!({"product_cart": (!once.is_empty()).then(|| Vec::from_iter(cart)), "checkout_session_id": id});
        let payment = with(objects::payment(&payer, discounted(due, &session)?, status, self.now), bought);
        self.announce("payment", &[status], &payment);
        self.put("checkouts", with(session, json!({"payment_id": payment["payment_id"]})));
        Ok(payment)
    }

    /// Without an id, Dodo goes by the e-mail address.
    fn buyer(&mut self, given: &Value) -> Value {
        let key = if given["customer_id"].is_null() { "email" } else { "customer_id" };
        self.all("customers").iter().find(|known| known[key] == given[key]).cloned().unwrap_or_else(|| {
            let typed = with(json!({"email": "buyer@example.com", "name": "Demo Buyer"}), given.clone());
            let customer = objects::customer(&typed, self.now);
            self.put("customers", customer.clone());
            customer
        })
    }

    /// The billing date comes early: a scheduled cancel or change falls due, and the card is charged.
    pub fn renew(&mut self, id: &Value, pays: bool) -> Answer<()> {
        let mut subscription = self.live_subscription(id)?;
        self.pending_changes.remove(text(id));
        // A period that began before the last one's end would be a restart, and no renewal.
        if moment(&subscription["next_billing_date"]) > self.now {
            subscription["next_billing_date"] = time(self.now).into();
            self.announce("subscription", &[], &subscription);
            self.now += TimeDelta::microseconds(1);
        }
        if subscription["cancel_at_next_billing_date"] == true {
            let ended = json!({"status": "cancelled", "cancelled_at": time(self.now)});
            self.announce("subscription", &["cancelled"], &with(subscription, ended));
            return Ok(());
        }
        let (mut names, change) = (Vec::new(), subscription["scheduled_change"].take());
        if let Ok(product) = self.get("products", &change["product_id"]) {
            subscription = objects::on_plan(subscription, &product, whole(&change["quantity"]));
            names.push("plan_changed");
        }
        self.charge(
            &subscription,
            whole(&subscription["recurring_pre_tax_amount"]),
            if pays { "succeeded" } else { "failed" },
        );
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
    pub(super) fn replace_card(&mut self, id: &Value) -> Answer<()> {
        let subscription = with(self.live_subscription(id)?, json!({"payment_method_id": new_id("pm")}));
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
    pub(super) fn update_subscription(&mut self, id: &Value, request: &Value) -> Answer {
        let mut subscription = self.live_subscription(id)?;
        let is_cancel = request["status"] == "cancelled" || request["cancel_at_next_billing_date"] == true;
        let feedback = &request["cancellation_feedback"];
        if !(feedback.is_null() || FEEDBACK.split(' ').any(|known| feedback == known)) {
            return invalid("cancellation_feedback is not one of the known values");
        }
        if !(is_cancel || feedback.is_null() && request["cancellation_comment"].is_null()) {
            return invalid("feedback goes only with a cancel");
        }
        for name in ["cancel_at_next_billing_date", "cancellation_feedback", "cancellation_comment", "metadata"] {
            if !request[name].is_null() {
                subscription[name] = request[name].clone();
            }
        }
        let (names, changes): (&[_], _) = match request["status"].as_str() {
            None => (&[], json!({})),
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

    pub(super) fn charge(&mut self, subscription: &Value, before_tax: i64, status: &str) {
        self.announce("payment", &[status], &objects::payment(subscription, before_tax, status, self.now));
    }

    /// The status that a payment on the subscription's card gets.
    pub(super) fn card_outcome(&self, id: &Value) -> &'static str {
        match self.cards.get(text(id)) {
            None => "succeeded",
            Some(Card::Declines) => "failed",
            Some(Card::Stalls) => "processing",
        }
    }

    pub(super) fn live_subscription(&self, id: &Value) -> Answer {
        let subscription = self.get("subscriptions", id)?;
        match text(&subscription["status"]) {
            "cancelled" | "expired" | "failed" => refuse(422, "SUBSCRIPTION_INACTIVE", "the subscription has ended"),
            _ => Ok(subscription),
        }
    }
}

pub(super) fn discounted(amount: i64, session: &Value) -> Answer<i64> {
    items(&session["discount_codes"]).iter().try_fold(amount, |amount, code| {
        match DISCOUNTS.iter().find(|(known, _)| code == known) {
            Some((_, percent)) => Ok(amount.saturating_mul(*percent) / 100),
            None => refuse(422, "INVALID_DISCOUNT_CODE", "the simulator knows the codes HALF and FREE"),
        }
    })
}
