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

    fn event(self, who: &str) -> Event {
        Event::subscription(self.status(), who).at(MOMENTS[self.moment]).with(json!({
            "subscription_id": format!("sub_{who}_{}", self.subscription),
            "product_id": PRODUCTS[self.product()].0,
            "created_at": at(-40 * DAY + self.subscription as i64),
            "cancel_at_next_billing_date": self.has_lapsed(),
            "next_billing_date": at(if self.has_lapsed() { -12 * HOUR } else { 20 * DAY }),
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
        let hold_began = steps.iter().rposition(|step| !step.is_failing()).map_or(0, |place| place + 1);
        let before = hold_began.checked_sub(1).map_or(last, |place| steps[place]);
        let had_access = hold_began == 0 || before.status() == "active";
        let grants = match last.status() {
            "active" => !last.has_lapsed(),
            "past_due" => had_access,
            "on_hold" => had_access && MOMENTS[steps[hold_began].moment] > -3 * DAY,
            _ => false,
        };
        Some(End { last, grants, product: last.product().min(before.product()) })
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
