//! What a user may buy or change. The routes ask this, and so does the list of offers.

use chrono::Utc;

use super::refusal::*;
use crate::{
    dodo::api::subscriptions::Plan,
    store::billing_state::{BillingState, OwedChange, Owned, Product, Tier},
    users::actor::Actor,
};

/// Dodo's limit.
const LONGEST_TRIAL_DAYS: i64 = 10_000;

type Ruling<T> = Result<T, Rule>;

#[derive(Clone, Copy)]
pub enum Step {
    /// The subscription has this plan. Any change that waits is to be withdrawn.
    Stay,
    /// It waits for this very change.
    Wait,
    Downgrade,
    Upgrade,
    /// An upgrade that keeps the product and the billing date.
    AddSeats,
}

/// What to ask Dodo for at checkout.
pub struct Purchase {
    pub quantity: i32,
    /// If they are not the product's own.
    pub trial_days: Option<i64>,
}

impl Actor {
    /// For what calls Dodo. A user's own erasure shows in their purchases, and a team's does not show theirs.
    pub fn check_may_act(&self) -> Ruling<()> {
        match &self.team {
            Some(team) if !team.can_manage => Err(NOT_MANAGER),
            Some(team) if team.is_caller_erased => Err(ERASED),
            Some(_) if self.caller.is_anonymous => Err(ANONYMOUS),
            _ => Ok(()),
        }
    }

    fn check_seats(&self, product: &Product, quantity: i32) -> Ruling<()> {
        if product.is_per_seat && quantity < self.members() { Err(TOO_FEW_SEATS) } else { Ok(()) }
    }
}

impl Step {
    /// Its name among the offers.
    pub fn action(self) -> &'static str {
        match self {
            Self::Stay => "keep",
            Self::Wait => "wait",
            Self::Downgrade => "downgrade",
            Self::Upgrade | Self::AddSeats => "upgrade",
        }
    }

    fn is_change(self) -> bool {
        !matches!(self, Self::Stay | Self::Wait)
    }

    /// Dodo takes codes only with a change. A repeat of one, which finds its work done, says what it expected.
    pub fn check_codes(self, has_codes: bool, expected_action: Option<&str>) -> Ruling<()> {
        let is_change = self.is_change() || matches!(expected_action, Some("upgrade" | "downgrade"));
        if has_codes && !is_change { Err(NOTHING_TO_DISCOUNT) } else { Ok(()) }
    }

    /// A stale page's "keep" may have become an upgrade, which charges. A repeat finds its work done, and passes.
    pub fn check_expected(self, action: Option<&str>) -> Ruling<()> {
        let is_new_plan = self.is_change();
        if is_new_plan && action.is_some_and(|it| it != self.action()) { Err(OFFER_CHANGED) } else { Ok(()) }
    }
}

impl Tier {
    fn covers(&self, other: &Tier) -> bool {
        self.name == other.name || self.rank > other.rank
    }
}

impl Product {
    /// A recurring product in `packs` would be paid for and grant nothing.
    pub fn is_sold_as_pack(&self) -> bool {
        self.is_pack && self.is_recurring != Some(true)
    }

    pub fn is_sold(&self) -> bool {
        (self.plan.is_some() || self.is_sold_as_pack())
            && !self.is_retired
            && self.status.as_deref() != Some("archived")
    }

    pub fn is_unknown_to_dodo(&self) -> bool {
        self.status.as_deref() == Some("unknown")
    }

    /// The tier that one payment for it buys for good.
    pub fn lifetime_tier(&self) -> Option<&Tier> {
        self.plan.as_ref().filter(|_| self.recurring_tier().is_none() && !self.is_pass)
    }

    /// The tier that it subscribes to. `None` for a one-time product.
    pub fn recurring_tier(&self) -> Option<&Tier> {
        self.plan.as_ref().filter(|_| self.is_recurring != Some(false) && !self.is_sold_as_pack() && !self.is_pass)
    }
}

impl OwedChange {
    /// More seats replace a wish for fewer, and carry over to another plan that has seats.
    pub fn still_wanted(&self, current: &Plan) -> Option<Plan> {
        let added = Some(current.quantity).filter(|seats| self.is_per_seat && *seats > self.seats);
        let wanted = Plan { quantity: self.plan.quantity.max(added.unwrap_or(0)), ..self.plan.clone() };
        (current.product_id == self.from_product_id && wanted != *current).then_some(wanted)
    }
}

impl Owned {
    /// It gives access or can bill again, and so stands in the way of a second one.
    fn is_live(&self) -> bool {
        self.is_open && (self.grants_access || self.will_renew || self.status != "active")
    }

    pub fn plan(&self) -> Plan {
        Plan { product_id: self.product_id.clone(), quantity: self.quantity.unwrap_or(1) }
    }

    pub fn change_to_schedule_again(&self) -> Option<Plan> {
        self.owed_change.as_ref().filter(|_| self.is_open && self.scheduled_plan.is_none())?.still_wanted(&self.plan())
    }

    /// The change that is scheduled, or that will be again.
    pub fn waiting_plan(&self) -> Option<Plan> {
        self.scheduled_plan.clone().or_else(|| self.change_to_schedule_again())
    }

    pub fn needs_card(&self) -> bool {
        self.is_open && (self.needs_payment || self.lacks_card)
    }

    /// What must be put right before anything else is done about it.
    pub fn check_in_order(&self) -> Ruling<()> {
        let obstacles = [
            (!self.is_open, INACTIVE),
            // On a change Dodo would credit the unused time, whose money has gone back.
            (self.undone_by.is_some(), REVERSED),
            (self.needs_payment, ON_HOLD),
            (self.status == "paused", PAUSED),
            (self.cancel_at_next_billing_date, CANCEL_SCHEDULED),
            (self.lacks_card, NO_CARD),
        ];
        obstacles.into_iter().find(|(applies, _)| *applies).map_or(Ok(()), |(_, rule)| Err(rule))
    }
}

impl BillingState {
    pub fn product(&self, id: &str) -> Option<&Product> {
        self.products.iter().find(|product| product.product_id == id)
    }

    pub fn subscription(&self, id: &str) -> Option<&Owned> {
        self.subscriptions.iter().find(|owned| owned.subscription_id == id)
    }

    pub fn shown(&self) -> Option<&Owned> {
        self.subscription(self.shown_id.as_deref()?)
    }

    /// For what can lead to a charge. Metadata can make a gift of someone else's card.
    pub fn check_linked(&self, owned: &Owned) -> Ruling<()> {
        if self.customer_id.as_ref() == Some(&owned.customer_id) { Ok(()) } else { Err(NO_CUSTOMER) }
    }

    /// For what would have a subscription charge again. It is refused if the user has its tier for life.
    pub fn check_needed(&self, owned: &Owned) -> Ruling<()> {
        let is_needless = |tier| {
            self.is_replaced_by(owned, tier) || owned.cancel_at_next_billing_date && self.renews_into(owned, tier)
        };
        if self.for_life.iter().any(|it| is_needless(&it.tier)) { Err(ALREADY_OWNED) } else { Ok(()) }
    }

    /// Whether having `for_life` leaves the subscription nothing to give, now or once its dues are paid.
    fn is_replaced_by(&self, owned: &Owned, for_life: &Tier) -> bool {
        let billed = self.product(&owned.product_id).and_then(|product| product.plan.as_ref());
        for_life.covers(&Tier { name: owned.tier.clone(), rank: owned.rank })
            && billed.is_none_or(|it| for_life.covers(it))
    }

    /// Whether the service cancels the subscription when the user buys `for_life`.
    pub fn is_ended_by(&self, owned: &Owned, for_life: &Tier) -> bool {
        let still_bills = owned.is_open && !(owned.status == "active" && owned.cancel_at_next_billing_date);
        let is_needless = self.is_replaced_by(owned, for_life) || self.renews_into(owned, for_life);
        self.lifetime_ends_subscription && still_bills && is_needless
    }

    /// Whether a downgrade waits, so that the next charge is for a plan that `for_life` covers.
    fn renews_into(&self, owned: &Owned, for_life: &Tier) -> bool {
        let next = owned.waiting_plan().and_then(|plan| self.product(&plan.product_id)?.plan.as_ref());
        next.is_some_and(|tier| for_life.covers(tier))
    }

    /// Any owner may put their own card where none pays.
    pub fn may_replace_card(&self, owned: &Owned) -> Ruling<()> {
        if owned.needs_card() { self.check_needed(owned) } else { self.check_linked(owned) }
    }

    pub fn may_resume(&self, owned: &Owned) -> Ruling<()> {
        self.check_linked(owned)?;
        if owned.cancel_at_next_billing_date { self.check_needed(owned) } else { Ok(()) }
    }

    /// The portal's own rules then apply.
    pub fn may_unpause(&self, owned: &Owned) -> Ruling<()> {
        self.check_linked(owned).and(self.check_needed(owned))
    }

    /// The subscription that a wish for this product is about: one of its tier if there is one.
    pub fn subject(&self, product: &Product) -> Option<&Owned> {
        // One that must first be revived, and may not be, leads nowhere.
        let is_of_use = |owned: &&Owned| owned.is_live() && owned.check_in_order().or(self.check_needed(owned)).is_ok();
        self.subscriptions.iter().rev().filter(is_of_use).max_by_key(|owned| {
            let is_of_tier = self.is_of_tier(owned, product);
            let is_shown = self.shown_id.as_ref() == Some(&owned.subscription_id);
            let has_product = owned.product_id == product.product_id;
            (is_of_tier, is_of_tier && owned.will_renew, has_product, self.check_linked(owned).is_ok(), is_shown)
        })
    }

    /// The quantity of a request that names none. `owned` is the subscription to change, if any.
    pub fn usual_quantity(&self, product: &Product, owned: Option<&Owned>, actor: &Actor) -> i32 {
        let Some(owned) = owned else { return if product.is_per_seat { actor.members() } else { 1 } };
        let (quantity, had_seats) = (owned.quantity.unwrap_or(1), self.is_per_seat(&owned.product_id));
        match product.is_per_seat {
            _ if product.product_id == owned.product_id => quantity,
            true => quantity.max(actor.members()),
            // Five seats must not become five times a flat price.
            false if had_seats => 1,
            false => quantity,
        }
    }

    pub fn is_per_seat(&self, product_id: &str) -> bool {
        self.product(product_id).is_some_and(|product| product.is_per_seat)
    }

    pub fn may_buy(&self, product_id: &str, quantity: Option<i32>, actor: &Actor) -> Ruling<Purchase> {
        if actor.caller.is_anonymous {
            return Err(ANONYMOUS);
        } else if self.is_erased {
            return Err(ERASED);
        }
        let product = self.product(product_id).filter(|product| product.is_sold()).ok_or(UNKNOWN_PRODUCT)?;
        let quantity = quantity.unwrap_or(self.usual_quantity(product, None, actor));
        let Some(tier) = &product.plan else { return Ok(Purchase { quantity, trial_days: None }) };
        self.check_not_owned(tier)?;
        if product.recurring_tier().is_some()
            && let Some(owned) = self.subject(product).filter(|owned| self.is_of_tier(owned, product))
        {
            let has_product = owned.product_id == product.product_id && owned.grants_access && !owned.needs_payment;
            return Err(if has_product {
                ALREADY_OWNED
            } else {
                owned.check_in_order().err().unwrap_or(HAS_SUBSCRIPTION)
            });
        }
        if self.is_paying_for(tier) {
            return Err(PAYMENT_PENDING);
        }
        actor.check_seats(product, quantity)?;
        Ok(Purchase { quantity, trial_days: product.recurring_tier().and_then(|tier| self.trial_days(tier, quantity)) })
    }

    /// What does not depend on the subscription's state, and so needs no call to Dodo.
    pub fn check_target(&self, owned: &Owned, product_id: &str) -> Ruling<&Product> {
        self.check_linked(owned)?;
        let product = self.product(product_id).ok_or(UNKNOWN_PRODUCT)?;
        // What is no longer sold can still be named by its own subscriber, to stay on it.
        if product_id == owned.product_id {
            Ok(product)
        } else if !product.is_sold() || product.is_unknown_to_dodo() {
            Err(UNKNOWN_PRODUCT)
        } else {
            product.recurring_tier().map(|_| product).ok_or(NOT_RECURRING)
        }
    }

    pub fn may_change(&self, owned: &Owned, wanted: &Plan, actor: &Actor) -> Ruling<Step> {
        let product = self.check_target(owned, &wanted.product_id)?;
        owned.check_in_order()?;
        let (is_same_product, quantity) = (wanted.product_id == owned.product_id, owned.quantity.unwrap_or(1));
        if is_same_product && wanted.quantity == quantity {
            return Ok(Step::Stay);
        }
        actor.check_seats(product, wanted.quantity)?;
        let adds_seats = is_same_product && product.is_per_seat && wanted.quantity > quantity;
        let corrects_seats = |waiting: &Plan| {
            is_same_product && product.is_per_seat && waiting.product_id == wanted.product_id && waiting != wanted
        };
        if let Some(waiting) = owned.scheduled_plan.as_ref().filter(|waiting| !adds_seats && !corrects_seats(waiting)) {
            return if waiting == wanted { Ok(Step::Wait) } else { Err(CHANGE_SCHEDULED) };
        } else if owned.on_demand == Some(true) {
            return Err(UNCHANGEABLE);
        } else if self.processing.iter().any(|payment| payment.subscription_ids.contains(&owned.subscription_id)) {
            return Err(CHANGE_PENDING);
        }
        if is_same_product {
            self.check_needed(owned)?;
        } else if let Some(tier) = &product.plan {
            self.check_not_owned(tier)?;
            let has_another = self.subject(product).is_some_and(|other| self.is_of_tier(other, product));
            if has_another && !self.is_of_tier(owned, product) {
                return Err(ALREADY_OWNED);
            } else if tier.name != owned.tier && self.is_paying_for(tier) {
                return Err(PAYMENT_PENDING);
            }
        }
        let rank = product.plan.as_ref().map_or(owned.rank, |tier| tier.rank);
        let is_upgrade = rank > owned.rank || rank == owned.rank && self.costs_more(product, wanted.quantity, owned);
        match is_upgrade {
            // A price of zero can start a subscription with no card.
            true if owned.has_payment_method == Some(false) => Err(NO_CARD),
            true if owned.was_declined => Err(DECLINED),
            true if adds_seats => Ok(Step::AddSeats),
            true => Ok(Step::Upgrade),
            false => Ok(Step::Downgrade),
        }
    }

    pub fn check_not_owned(&self, tier: &Tier) -> Ruling<()> {
        if self.for_life.iter().any(|it| it.tier.covers(tier)) { Err(ALREADY_OWNED) } else { Ok(()) }
    }

    fn buys(&self, product_id: &str, tier: &Tier) -> bool {
        self.product(product_id).and_then(|product| product.plan.as_ref()).is_some_and(|its| its.name == tier.name)
    }

    /// Now, or once its failed or scheduled change has gone through.
    fn is_of_tier(&self, owned: &Owned, product: &Product) -> bool {
        let Some(tier) = &product.plan else { return owned.product_id == product.product_id };
        owned.tier == tier.name
            || self.buys(&owned.product_id, tier)
            || owned.scheduled_plan.as_ref().is_some_and(|waiting| self.buys(&waiting.product_id, tier))
    }

    /// A payment for a subscription that is not here yet may be for any tier, and one for an active one for an upgrade.
    fn is_paying_for(&self, tier: &Tier) -> bool {
        let may_buy_it = |owned: &Owned| owned.tier == tier.name || owned.status == "active" && owned.rank < tier.rank;
        self.processing.iter().any(|payment| {
            payment.product_ids.iter().flatten().any(|id| self.buys(id, tier))
                || payment.subscription_ids.iter().any(|id| self.subscription(id).is_none_or(may_buy_it))
        })
    }

    /// The paid days that a cancelled subscription has left, so that none is paid twice. A second trial has none.
    fn trial_days(&self, tier: &Tier, quantity: i32) -> Option<i64> {
        let now = Utc::now();
        let begun = || self.subscriptions.iter().filter(|owned| !matches!(owned.status.as_str(), "pending" | "failed"));
        let paid = begun().filter(|owned| {
            owned.tier == tier.name && owned.grants_access && owned.trial_ends_at.is_none_or(|end| end <= now)
        });
        let has_tried = |owned: &Owned| {
            owned.tried_tiers.contains(&tier.name) || owned.trial_ends_at.is_some() && owned.tier == tier.name
        };
        let days_left = |owned: &Owned| {
            // 20 days of one seat pay for 10 days of two.
            let share = (f64::from(owned.quantity.unwrap_or(1)) / f64::from(quantity)).min(1.0);
            let whole_days = ((owned.access_ends_at? - now).as_seconds_f64() / 86_400.0).ceil();
            Some((whole_days * share) as i64)
        };
        match paid.filter_map(days_left).max() {
            Some(days) => Some(days.clamp(0, LONGEST_TRIAL_DAYS)),
            None => begun().any(has_tried).then_some(0),
        }
    }

    /// Prices in different currencies are not compared, and such a change waits.
    fn costs_more(&self, product: &Product, quantity: i32, owned: &Owned) -> bool {
        let old_quantity = owned.quantity.unwrap_or(1);
        if product.product_id == owned.product_id {
            return quantity > old_quantity;
        }
        let total =
            |product: &Product, quantity: i32| product.price.map(|price| i128::from(price) * i128::from(quantity));
        let (currency, old_total) = match self.product(&owned.product_id).filter(|old| old.price.is_some()) {
            Some(old) => (&old.currency, total(old, old_quantity)),
            None => (&owned.currency, owned.recurring_pre_tax_amount.map(i128::from)),
        };
        *currency == product.currency && old_total.is_some() && total(product, quantity) > old_total
    }
}
