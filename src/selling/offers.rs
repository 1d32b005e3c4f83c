//! What a user can do about each product on sale, and about each of their subscriptions. It asks the rules that the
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
    pub ends_subscription: bool,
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
        let ends_one = |tier| standing.subscriptions.iter().any(|owned| standing.is_ended_by(owned, tier));
        let ends_subscription = action == "buy" && product.lifetime_tier().is_some_and(ends_one);
        Offer { product_id: &product.product_id, action, subscription_id, trial_period_days, ends_subscription }
    })
}

/// The buttons of a subscription, in the order to show them.
pub fn actions(standing: &Standing, owned: &Owned) -> Vec<&'static str> {
    let own_plan = Plan { product_id: owned.product_id.clone(), quantity: owned.quantity.unwrap_or(1) };
    let is_ending = owned.status == "active" && owned.cancel_at_next_billing_date;
    let may_unpause = owned.status == "paused" && standing.may_unpause(owned).is_ok();
    let actions = [
        ("keep", owned.scheduled_plan.is_some() && standing.may_change(owned, &own_plan).is_ok()),
        (
            if owned.needs_card() && !is_ending { "fix_payment" } else { "update_card" },
            standing.may_replace_card(owned).is_ok(),
        ),
        (if may_unpause { "unpause" } else { "portal" }, standing.check_linked(owned).is_ok()),
        ("resume", is_ending && standing.may_resume(owned).is_ok()),
        ("cancel", !is_ending),
    ];
    actions.into_iter().filter(|(_, is_allowed)| owned.is_open && *is_allowed).map(|(action, _)| action).collect()
}

fn about(standing: &Standing, owned: &Owned, product: &Ware) -> &'static str {
    let wanted = Plan { product_id: product.product_id.clone(), quantity: owned.quantity.unwrap_or(1) };
    match owned.check_in_order() {
        Err(CANCEL_SCHEDULED) if standing.may_resume(owned).is_ok() => "resume",
        Err(PAUSED) if standing.may_unpause(owned).is_ok() => "unpause",
        Err(rule) => way_past(rule),
        Ok(()) if owned.product_id == product.product_id && owned.scheduled_plan.is_none() => "current",
        Ok(()) => standing.may_change(owned, &wanted).map_or_else(way_past, Step::action),
    }
}

fn way_past(refusal: Rule) -> &'static str {
    match refusal {
        ANONYMOUS => "sign_up",
        ALREADY_OWNED => "owned",
        ON_HOLD | NO_CARD | DECLINED => "fix_payment",
        CHANGE_SCHEDULED | CHANGE_PENDING | PAYMENT_PENDING => "wait",
        _ => "contact",
    }
}
