//! What the API shows of the world. Pages count from 0, and a list's items are thinner than objects.

use std::{cmp::Ordering, collections::HashMap};

use serde_json::{Value, json};

use super::{
    objects::{moment, with, without},
    world::{Answer, World, refuse},
};

pub type Query = HashMap<String, String>;

/// What only a webhook carries, and what only the simulator keeps.
pub fn shown(object: Value) -> Value {
    without(object, "payload_type past_due_ends_at archived secret")
}

fn listed(kind: &str, object: &Value) -> Value {
    let lacks = match kind {
        "subscriptions" => {
            "expires_at brand_id addons meters credit_entitlement_cart meter_credit_entitlement_cart \
             cancellation_feedback cancellation_comment"
        }
        "payments" => {
            "business_id billing tax settlement_amount settlement_tax settlement_currency product_cart refunds disputes \
             error_code error_message updated_at checkout_session_id retry_attempt is_update_payment_method \
             payment_link discount_id card_type card_issuing_country card_holder_name"
        }
        "refunds" => "customer metadata brand_id",
        "disputes" => "remarks",
        "products" => "addons brand_id credit_entitlements license_key_enabled",
        _ => "",
    };
    let price = &object["price"];
    let adds = match kind {
        "products" => json!({"price_detail": price, "price": price["price"], "currency": price["currency"]}),
        "payments" => json!({"has_license_key": false}),
        _ => Value::Null,
    };
    with(without(shown(object.clone()), lacks), adds)
}

impl World {
    pub(super) fn list(&self, kind: &str, query: &Query) -> Answer {
        let size = number(query, "page_size", 10)?.min(100);
        let is_wanted = |object: &&Value| {
            // A refund or a dispute goes by its payment.
            let payment =
                matches!(kind, "refunds" | "disputes").then(|| self.get("payments", &object["payment_id"]).ok());
            let purchase = payment.as_ref().and_then(Option::as_ref).unwrap_or(object);
            let matches = |name, field: &Value| query.get(name).is_none_or(|wanted| field == wanted);
            let created = |name| query.get(name).map(|bound| moment(&object["created_at"]).cmp(&moment(&json!(bound))));
            created("created_at_gte").is_none_or(Ordering::is_ge)
                && created("created_at_lte").is_none_or(Ordering::is_le)
                && matches("customer_id", &purchase["customer"]["customer_id"])
                && matches("subscription_id", &purchase["subscription_id"])
                && ["status", "product_id", "email"].into_iter().all(|name| matches(name, &object[name]))
                && (object["archived"] == true) == query.get("archived").is_some_and(|it| it == "true")
        };
        let asked = number(query, "page_number", 0)?;
        let given = if kind == "payments" { asked.min(self.quirks.last_page) } else { asked };
        if given < asked && !self.quirks.repeats_last_page {
            return refuse(422, "INVALID_QUERY_PARAMS", "page_number is too high");
        }
        let page = self.all(kind).iter().filter(is_wanted).skip(given.saturating_mul(size));
        Ok(json!({"items": Vec::from_iter(page.take(size).map(|object| listed(kind, object)))}))
    }

    /// These go by a cursor, and one to a page unless `limit` says more.
    pub(super) fn list_endpoints(&self, query: &Query) -> Answer {
        let (from, all) = (number(query, "iterator", 0)?, self.all("webhooks"));
        let data = Vec::from_iter(all.iter().skip(from).take(number(query, "limit", 1)?).cloned().map(shown));
        let reached = from.saturating_add(data.len());
        Ok(json!({"data": data, "iterator": reached.to_string(), "done": reached >= all.len()}))
    }
}

fn number(query: &Query, name: &str, default: usize) -> Answer<usize> {
    let parse =
        |text: &String| text.parse().or_else(|_| refuse(422, "INVALID_QUERY_PARAMS", format!("{name} is no number")));
    query.get(name).map_or(Ok(default), parse)
}
