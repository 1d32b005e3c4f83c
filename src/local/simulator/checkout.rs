//! Checkout sessions, and the purchases that they make.

use serde_json::{Value, json};

use super::{
    charges::discounted,
    objects::{self, cost, items, new_id, text, time, whole, with},
    world::{Answer, World, invalid, refuse},
};

const CURRENCIES: [&str; 6] = ["USD", "EUR", "GBP", "INR", "JPY", "KWD"];
/// In cents. Nothing at all is allowed too.
const SMALLEST_PAYMENT: i64 = 50;

impl World {
    /// Returns the session's id.
    pub fn open_checkout(&mut self, request: &Value) -> Answer<String> {
        let cart = self.cart(request)?;
        if !(1..=20).contains(&cart.len())
            || cart.iter().filter(|(product, _)| product["is_recurring"] == true).count() > 1
        {
            return invalid("product_cart takes 1 to 20 products, of which one may be recurring");
        }
        check_details(request)?;
        if (1..SMALLEST_PAYMENT).contains(&self.total(request)?) {
            return refuse(422, "TOTAL_PAYMENT_AMOUNT_BELOW_MINIMUM_AMOUNT", "the total is too small to charge");
        }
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
            (product, 2..) if product["price"]["type"] == "usage_based_price" => {
                refuse(422, "INVALID_QUANTITY", "a usage-based product takes only 1")
            }
            (product, quantity @ 1..) => Ok((product, quantity)),
            _ => invalid("quantity must be 1 or more"),
        };
        items(&session["product_cart"]).iter().map(line).collect()
    }

    /// Before tax.
    pub(super) fn total(&self, session: &Value) -> Answer<i64> {
        let lines = self.cart(session)?.into_iter().map(|(product, quantity)| due_now(&product, quantity, session));
        discounted(lines.fold(0, i64::saturating_add), &session["discount_codes"])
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
        payer["currency"] = once.first().map_or(Value::Null, |(product, _)| product["price"]["currency"].clone());
        if let Some((product, quantity)) = recurring.first() {
            let (mut product, days) = (product.clone(), trial_days(product, &session));
            product["price"]["trial_period_days"] = days.into();
            payer = objects::subscription(&product, *quantity, &payer["customer"], &payer["metadata"], self.now);
            self.keep_discounts(&payer["subscription_id"], &session["discount_codes"]);
            let is_trial = days > 0;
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
        let payment = with(objects::payment(&payer, self.total(&session)?, status, self.now), bought);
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
}

/// Before discount codes and tax. A trial costs its own amount, if it has one.
pub(super) fn due_now(product: &Value, quantity: i64, session: &Value) -> i64 {
    match trial_days(product, session) {
        0 => cost(product, quantity),
        _ => whole(&product["price"]["trial_amount"]),
    }
}

fn trial_days(product: &Value, session: &Value) -> i64 {
    let asked = session["subscription_data"]["trial_period_days"].as_i64().filter(|_| product["is_recurring"] == true);
    asked.unwrap_or(whole(&product["price"]["trial_period_days"]))
}

fn check_details(request: &Value) -> Answer<()> {
    let metadata = request["metadata"].as_object().cloned().unwrap_or_default();
    let fits = |(key, value): (&String, &Value)| {
        key.chars().count() <= 40
            && (value.is_number() || value.is_boolean() || value.is_string() && text(value).chars().count() <= 500)
    };
    if metadata.len() > 50 || !metadata.iter().all(fits) {
        invalid("metadata takes 50 scalars of up to 500 characters, under keys of up to 40")
    } else if request.get("billing_currency").is_some_and(|asked| !CURRENCIES.contains(&text(asked))) {
        invalid(format!("the simulator bills in {}", CURRENCIES.join(", ")))
    } else if !(0..=10_000).contains(&whole(&request["subscription_data"]["trial_period_days"])) {
        invalid("trial_period_days must be from 0 to 10000")
    } else {
        Ok(())
    }
}
