//! Any statuses of a user's two subscriptions, at times that often tie, and a plain model of how they end.

use proptest::prelude::*;
use serde_json::json;

use super::events::{DAY, Event, HOUR, at};

/// In the order in which they win a tie.
const STATUSES: [&str; 8] = ["pending", "past_due", "on_hold", "paused", "active", "failed", "cancelled", "expired"];
/// Lowest tier first.
const PRODUCTS: [(&str, &str); 3] = [("pdt_unmapped", "paid"), ("pdt_pro", "pro"), ("pdt_team", "team")];

/// One event about one of a user's two subscriptions, of which the second is the newer.
#[derive(Clone, Copy, Debug)]
pub struct Step {
    subscription: usize,
    /// Few values, so that ties are common. The first two are beyond the grace of a hold.
    moment: usize,
    status: usize,
}

const MOMENTS: [i64; 4] = [-9 * DAY, -5 * DAY, -DAY, -HOUR];

impl Step {
    /// It follows from the rest, so that steps which tie completely agree.
    fn product(self) -> usize {
        (self.subscription + self.moment + self.status) % PRODUCTS.len()
    }

    fn status(self) -> &'static str {
        STATUSES[self.status]
    }

    fn is_failing(self) -> bool {
        matches!(self.status(), "past_due" | "on_hold")
    }

    /// A cancel was scheduled, and its date has passed.
    fn has_lapsed(self) -> bool {
        self.status() == "active" && self.moment == 1
    }

    fn billed_until(self) -> i64 {
        if self.has_lapsed() { -12 * HOUR } else { 20 * DAY }
    }

    fn event(self, who: &str) -> Event {
        Event::subscription(self.status(), who).at(MOMENTS[self.moment]).with(json!({
            "subscription_id": format!("sub_{who}_{}", self.subscription),
            "product_id": PRODUCTS[self.product()].0,
            "created_at": at(-40 * DAY + self.subscription as i64),
            "cancel_at_next_billing_date": self.has_lapsed(),
            "next_billing_date": at(self.billed_until()),
        }))
    }
}

struct End {
    last: Step,
    grants: bool,
    /// Whose tier it counts as.
    product: usize,
}

pub fn steps() -> impl Strategy<Value = Vec<Step>> {
    let status = prop_oneof![0..STATUSES.len(), 1..=2_usize, Just(4)];
    let step = (0..2_usize, 0..MOMENTS.len(), status);
    prop::collection::vec(step.prop_map(|(subscription, moment, status)| Step { subscription, moment, status }), 1..8)
}

pub struct Jumble<'a> {
    pub who: &'a str,
    pub steps: &'a [Step],
}

impl Jumble<'_> {
    pub fn events(&self) -> Vec<Event> {
        self.steps.iter().map(|step| step.event(self.who)).collect()
    }

    /// Plays one subscription's steps in their true order.
    fn play(&self, subscription: usize) -> Option<End> {
        let mut steps: Vec<_> = self.steps.iter().copied().filter(|step| step.subscription == subscription).collect();
        steps.sort_by_key(|step| (step.moment, step.status));
        let last = *steps.last()?;
        let mut end = End { last, grants: last.status() == "active" && !last.has_lapsed(), product: last.product() };
        // The step whose plan is paid for and when it was changed to, and the same before that change.
        let (mut paid, mut before_change): (Option<(Step, i64)>, _) = (None, None);
        let (mut held_since, mut had_access, mut is_change) = (0, true, false);
        for (place, step) in steps.iter().copied().enumerate() {
            let (now, previous) = (MOMENTS[step.moment], place.checked_sub(1).map(|place| steps[place]));
            let on_this_plan_since = paid.filter(|(it, _)| it.product() == step.product()).map(|(_, since)| since);
            if step.status() == "active" {
                before_change = if on_this_plan_since.is_some() { before_change } else { paid };
                paid = Some((step, on_this_plan_since.unwrap_or(paid.map_or(-10 * DAY, |_| now))));
            } else if step.is_failing() && !previous.is_some_and(Step::is_failing) {
                let has_failed = on_this_plan_since.is_some_and(|since| now - since < 3 * DAY);
                paid = if has_failed { before_change } else { paid };
                (held_since, had_access) = (now, previous.is_none_or(|it| it.status() == "active"));
                is_change = had_access
                    && (has_failed || on_this_plan_since.is_none())
                    && paid.is_some_and(|(it, _)| now < it.billed_until());
            }
        }
        if last.is_failing() {
            let paid = paid.map_or(last, |(step, _)| step);
            let is_in_grace = last.status() == "past_due" || held_since > -3 * DAY;
            end.grants = had_access && (is_in_grace || is_change && paid.billed_until() > 0);
            end.product = if is_change { paid.product() } else { paid.product().min(last.product()) };
        }
        Some(end)
    }

    /// The tier and the current subscription.
    pub fn model(&self) -> (&'static str, Option<String>) {
        let ends = || (0..2).filter_map(|subscription| self.play(subscription));
        let best = ends().filter(|end| end.grants).map(|end| end.product).max();
        let is_running = |end: &End| matches!(end.last.status(), "active" | "past_due");
        let open = ends().filter(|end| is_running(end) || matches!(end.last.status(), "on_hold" | "paused"));
        let current = open.max_by_key(|end| (is_running(end), end.product, end.last.subscription));
        (
            best.map_or("hobby", |product| PRODUCTS[product].1),
            current.map(|end| format!("sub_{}_{}", self.who, end.last.subscription)),
        )
    }

    /// What Dodo would say of each subscription now.
    pub fn last_events(&self) -> impl Iterator<Item = Event> {
        (0..2).filter_map(|subscription| self.play(subscription)).map(|end| end.last.event(self.who))
    }
}
