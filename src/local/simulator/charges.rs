//! What a subscription's card is charged: its price, less discount codes and credit.

use serde_json::{Value, json};

use super::{
    objects::{self, items, text, whole},
    world::{Answer, Card, World, refuse},
};

/// Each with the percentage that is left to pay, and whether it covers renewals too.
const DISCOUNTS: [(&str, i64, bool); 3] = [("HALF", 50, true), ("FREE", 0, true), ("ONCE", 50, false)];

impl World {
    pub(super) fn charge(&mut self, subscription: &Value, before_tax: i64, status: &str) {
        self.announce("payment", &[status], &objects::payment(subscription, before_tax, status, self.now));
    }

    pub(super) fn charge_renewal(&mut self, subscription: &Value, pays: bool) -> Answer<()> {
        let id = text(&subscription["subscription_id"]);
        let price = discounted(whole(&subscription["recurring_pre_tax_amount"]), &json!(self.discount_codes.get(id)))?;
        let credit = self.credits.entry(id.into()).or_default();
        let covered = price.min(*credit);
        *credit -= if pays { covered } else { 0 };
        self.charge(subscription, price - covered, if pays { "succeeded" } else { "failed" });
        Ok(())
    }

    /// Replaces the subscription's codes with those of these that last.
    pub(super) fn keep_discounts(&mut self, id: &Value, codes: &Value) {
        let lasts = |code: &&Value| DISCOUNTS.iter().any(|(known, _, lasts)| *code == known && *lasts);
        self.discount_codes.insert(text(id).into(), items(codes).iter().filter(lasts).cloned().collect());
    }

    /// The status that a payment on the subscription's card gets.
    pub(super) fn card_outcome(&self, id: &Value) -> &'static str {
        match self.cards.get(text(id)) {
            None => "succeeded",
            Some(Card::Declines) => "failed",
            Some(Card::Stalls) => "processing",
        }
    }
}

pub(super) fn discounted(amount: i64, codes: &Value) -> Answer<i64> {
    items(codes).iter().try_fold(amount, |amount, code| match DISCOUNTS.iter().find(|(known, ..)| code == known) {
        Some((_, percent, _)) => Ok(amount.saturating_mul(*percent) / 100),
        None if code == "USED" => refuse(422, "DISCOUNT_CODE_USAGE_LIMIT_EXCEEDED", "the code is used up"),
        None if code == "BUSY" => refuse(503, "DISCOUNT_CONCURRENT_REDEMPTION", "another buyer is redeeming the code"),
        None => refuse(422, "INVALID_DISCOUNT_CODE", "the simulator knows the codes HALF, FREE, ONCE, USED and BUSY"),
    })
}
