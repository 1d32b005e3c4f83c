//! What a user can do about each product on sale, and about each of their subscriptions. It asks the rules that the
//! routes ask, so no route refuses what is offered.

use super::{refusal::*, rules::Step};
use crate::{
    dodo::api::subscriptions::Plan,
    store::billing_state::{BillingState, Owned},
    users::actor::Actor,
};

pub struct Offer<'a> {
    pub product_id: &'a str,
    pub action: &'static str,
    /// What the action is done to.
    pub subscription_id: Option<&'a str>,
    pub quantity: i32,
    pub trial_period_days: i64,
    pub ends_subscription: bool,
}

pub fn list<'a>(billing: &'a BillingState, actor: &'a Actor) -> impl Iterator<Item = Offer<'a>> {
    let on_sale = billing.products.iter().filter(|product| product.is_sold() && !product.is_unknown_to_dodo());
    on_sale.map(move |product| {
        let is_wanted = |tier| !billing.is_erased && billing.check_not_owned(tier).is_ok();
        let subject = billing.subject(product).filter(|_| product.recurring_tier().is_some_and(is_wanted));
        let quantity = billing.usual_quantity(product, subject, actor);
        let (action, trial_period_days) = match subject {
            Some(owned) => (about(billing, actor, owned, Plan { product_id: product.product_id.clone(), quantity }), 0),
            None => match billing.may_buy(&product.product_id, None, actor) {
                Ok(purchase) => ("buy", purchase.trial_days.or(product.trial_period_days.map(i64::from)).unwrap_or(0)),
                Err(rule) => (way_past(rule), 0),
            },
        };
        let has_route = !matches!(action, "current" | "owned" | "wait" | "contact" | "sign_up");
        let action = actor.check_may_act().err().filter(|_| has_route).map_or(action, way_past);
        let subscription_id = subject.map(|owned| owned.subscription_id.as_str());
        let ends_one = |tier| billing.subscriptions.iter().any(|owned| billing.is_ended_by(owned, tier));
        let ends_subscription = action == "buy" && product.lifetime_tier().is_some_and(ends_one);
        Offer {
            product_id: &product.product_id,
            action,
            subscription_id,
            quantity,
            trial_period_days,
            ends_subscription,
        }
    })
}

/// The buttons of a subscription, in the order to show them.
pub fn actions(billing: &BillingState, actor: &Actor, owned: &Owned) -> Vec<&'static str> {
    let own_plan = owned.plan();
    let more_seats = Plan { quantity: own_plan.quantity.saturating_add(1).max(actor.members()), ..own_plan.clone() };
    let is_ending = owned.status == "active" && owned.cancel_at_next_billing_date;
    let may_unpause = owned.status == "paused" && billing.may_unpause(owned).is_ok();
    let actions = [
        ("keep", owned.waiting_plan().is_some() && billing.may_change(owned, &own_plan, actor).is_ok()),
        ("change_seats", matches!(billing.may_change(owned, &more_seats, actor), Ok(Step::AddSeats))),
        (
            if owned.needs_card() && !is_ending { "fix_payment" } else { "update_card" },
            billing.may_replace_card(owned).is_ok(),
        ),
        (if may_unpause { "unpause" } else { "portal" }, billing.check_linked(owned).is_ok()),
        ("resume", is_ending && billing.may_resume(owned).is_ok()),
        ("cancel", !is_ending),
    ];
    let may_act = owned.is_open && actor.check_may_act().is_ok();
    actions.into_iter().filter(|(_, is_allowed)| may_act && *is_allowed).map(|(action, _)| action).collect()
}

fn about(billing: &BillingState, actor: &Actor, owned: &Owned, wanted: Plan) -> &'static str {
    match owned.check_in_order() {
        Err(CANCEL_SCHEDULED) if billing.may_resume(owned).is_ok() => "resume",
        Err(PAUSED) if billing.may_unpause(owned).is_ok() => "unpause",
        Err(rule) => way_past(rule),
        Ok(()) if owned.product_id == wanted.product_id && owned.scheduled_plan.is_none() => "current",
        Ok(()) => billing.may_change(owned, &wanted, actor).map_or_else(way_past, Step::action),
    }
}

fn way_past(refusal: Rule) -> &'static str {
    match refusal {
        ANONYMOUS => "sign_up",
        NOT_MANAGER => "ask_manager",
        ALREADY_OWNED => "owned",
        ON_HOLD | NO_CARD | DECLINED => "fix_payment",
        CHANGE_SCHEDULED | CHANGE_PENDING | PAYMENT_PENDING => "wait",
        _ => "contact",
    }
}
