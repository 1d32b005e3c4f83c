//! Customers and their saved cards.

use serde_json::{Value, json};

use super::{
    objects::{self, text, with},
    world::{Answer, World, invalid, refuse},
};

impl World {
    /// Their purchases show the new details too.
    pub(super) fn save_customer(&mut self, customer: Value) -> Answer {
        if !text(&customer["email"]).contains('@') || !customer["name"].is_string() {
            return invalid("a customer needs an email and a name");
        }
        let details = objects::without(customer.clone(), "business_id created_at metadata");
        for purchase in self.objects.values_mut().flatten() {
            if purchase["customer"]["customer_id"] == customer["customer_id"] && purchase.get("status").is_some() {
                purchase["customer"] = details.clone();
            }
        }
        self.put("customers", customer.clone());
        Ok(customer)
    }

    /// Dodo does not say how to clear a field. This takes the worst case: null changes nothing, and metadata merges.
    pub(super) fn update_customer(&mut self, id: &Value, changes: &Value) -> Answer {
        let mut customer = self.get("customers", id)?;
        for name in ["email", "name", "phone_number"].into_iter().filter(|name| !changes[name].is_null()) {
            customer[name] = changes[name].clone();
        }
        customer["metadata"] = with(customer["metadata"].take(), changes["metadata"].clone());
        self.save_customer(customer)
    }

    pub(super) fn saved_cards(&self, id: &Value) -> Answer {
        self.get("customers", id)?;
        let cards = self
            .paid_by_card(id)
            .map(|it| json!({"payment_method_id": it["payment_method_id"], "payment_method": "card"}));
        Ok(json!({"items": Vec::from_iter(cards)}))
    }

    pub(super) fn delete_card(&mut self, id: &Value, card: &str) -> Answer {
        let user = self.paid_by_card(id).find(|it| it["payment_method_id"] == card).cloned();
        match user {
            None => refuse(404, "NOT_FOUND", "there is no such card"),
            Some(user) if user["status"] == "active" => refuse(409, "CONFLICT", "an active subscription uses it"),
            Some(user) => {
                self.put("subscriptions", with(user, json!({"payment_method_id": null})));
                Ok(Value::Null)
            }
        }
    }

    fn paid_by_card(&self, customer_id: &Value) -> impl Iterator<Item = &Value> {
        let theirs = self.all("subscriptions").iter().filter(move |it| it["customer"]["customer_id"] == *customer_id);
        theirs.filter(|it| it["payment_method_id"].is_string())
    }
}
