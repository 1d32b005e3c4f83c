//! For each product on sale, the one thing that a user can do about it. It asks the rules that the
//! routes ask, so no route refuses what is offered.

use super::{refusal::*, rules::Step};
use crate::{
    dodo::api::subscriptions::Plan,
    store::standing::{Owned, Standing, Ware},
};

pub struct Offer<'a> {
    pub product_id: &'a str,
    pub action: &'static str,
    /// What the action is done to.
    pub subscription_id: Option<&'a str>,
    pub trial_period_days: i64,
}

pub fn list(standing: &Standing, is_anonymous: bool) -> impl Iterator<Item = Offer<'_>> {
    let on_sale = standing.products.iter().filter(|product| product.is_sold() && !product.is_unknown_to_dodo());
    on_sale.map(move |product| {
        let is_wanted = |tier| !standing.is_erased && standing.check_not_owned(tier).is_ok();
        let subject = standing.subject(product).filter(|_| product.recurring_tier().is_some_and(is_wanted));
        let (action, trial_period_days) = match subject {
            Some(owned) => (about(standing, owned, product), 0),
            None => match standing.may_buy(&product.product_id, 1, is_anonymous) {
                Ok(days) => ("buy", days.or(product.trial_period_days.map(i64::from)).unwrap_or(0)),
                Err(rule) => (way_past(rule), 0),
            },
        };
        let subscription_id = subject.map(|owned| owned.subscription_id.as_str());
        Offer { product_id: &product.product_id, action, subscription_id, trial_period_days }
    })
}

fn about(standing: &Standing, owned: &Owned, product: &Ware) -> &'static str {
    let wanted = Plan { product_id: product.product_id.clone(), quantity: owned.quantity.unwrap_or(1) };
    let is_linked = standing.check_linked(owned).is_ok();
    match owned.check_in_order() {
        Err(CANCEL_SCHEDULED) if is_linked => "resume",
        Err(PAUSED) if is_linked => "unpause",
        Err(rule) => way_past(rule),
        Ok(()) if owned.product_id == product.product_id && owned.scheduled_plan.is_none() => "current",
        Ok(()) => standing.may_change(owned, &wanted).map_or_else(way_past, Step::action),
    }
}

fn way_past(refusal: Rule) -> &'static str {
    match refusal {
        ANONYMOUS => "sign_up",
        ALREADY_OWNED => "owned",
        ON_HOLD | NO_CARD => "fix_payment",
        CHANGE_SCHEDULED | CHANGE_PENDING | PAYMENT_PENDING => "wait",
        _ => "contact",
    }
}
