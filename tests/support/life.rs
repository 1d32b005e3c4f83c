//! A monthly subscription as Dodo really runs it, from its purchase until now, and a plain model
//! of what it has paid for. Times are seconds from the start of the test run.

use chrono::{DateTime, Months};
use proptest::prelude::*;
use serde_json::json;

use super::events::{DAY, Event, HOUR, at};

/// Each plan with its monthly allowance.
pub const PLANS: [(&str, i64); 2] = [("pro", 100), ("team", 500)];
const GRACE: i64 = 3 * DAY;

#[derive(Clone, Copy, Debug)]
pub enum Move {
    Spend(i64),
    /// To the other plan, which moves the billing date.
    ChangePlan,
    /// The next renewal will fail.
    BreakCard(Dates),
    FixCard,
    Cancel,
    /// Of the last payment.
    ChargeBack,
}

/// What a failed renewal does to the billing dates.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Dates {
    Stay,
    MoveOn,
    MoveOnBeforeItFails,
}

/// Each move, with the days until the next one.
pub fn moves() -> impl Strategy<Value = Vec<(Move, i64)>> {
    let one = prop_oneof![
        5 => (1..300_i64).prop_map(Move::Spend),
        2 => Just(Move::ChangePlan),
        3 => prop::sample::select(vec![Dates::Stay, Dates::MoveOn, Dates::MoveOnBeforeItFails]).prop_map(Move::BreakCard),
        2 => Just(Move::FixCard),
        1 => Just(Move::Cancel),
        1 => Just(Move::ChargeBack),
    ];
    prop::collection::vec((one, prop_oneof![0..3_i64, 0..20_i64]), 1..10)
}

#[derive(Default)]
pub struct Life {
    pub events: Vec<Event>,
    /// When each counts, and how much. One in a hold counts in the period before it.
    pub spends: Vec<(i64, i64)>,
    /// Of the allowance that counts now.
    pub used: i64,
    pub status: &'static str,
    who: String,
    created_at: i64,
    plan: usize,
    paid: (i64, i64),
    /// The dates that Dodo shows.
    billed: (i64, i64),
    payments: usize,
    broken_card: Option<Dates>,
    is_cancelling: bool,
    is_charged_back: bool,
}

fn month_from(start: i64) -> (i64, i64) {
    let date = DateTime::parse_from_rfc3339(&at(start)).unwrap();
    (start, start + (date + Months::new(1) - date).num_seconds())
}

impl Life {
    pub fn of(who: &str, moves: &[(Move, i64)]) -> Self {
        // Two hours more each time, so that no move, and not the test itself, is near a billing date.
        let wait = |days: i64| days * DAY + 2 * HOUR;
        let mut now = -moves.iter().map(|(_, days)| wait(*days)).sum::<i64>();
        let created_at = now - wait(0);
        let mut life = Self { who: who.into(), created_at, ..Self::default() };
        life.pay(created_at, (created_at, month_from(created_at).1 + 20), "active");
        for (next, days) in moves {
            life.make(*next, now);
            now += wait(*days);
            life.bill_until(now);
        }
        life
    }

    /// The tier and its allowance, if it gives one.
    pub fn grant(&self, now: i64) -> Option<(&'static str, i64)> {
        let is_covered = self.status == "active" || self.status == "on_hold" && now < self.paid.1 + GRACE;
        (is_covered && !self.is_charged_back).then_some(PLANS[self.plan])
    }

    fn make(&mut self, next: Move, now: i64) {
        match (next, self.status) {
            (Move::Spend(wish), _) => {
                let amount = wish.min(self.grant(now).map_or(0, |(_, allowance)| allowance - self.used));
                if amount > 0 {
                    self.used += amount;
                    self.spends.push((now.min(self.paid.1 - 100 + self.spends.len() as i64), amount));
                }
            }
            (Move::ChangePlan, "active") if self.broken_card.is_none() && !self.is_charged_back => {
                let (unused, whole) = (self.paid.1 - now, self.paid.1 - self.paid.0);
                self.used = (self.used * unused + whole - 1) / whole;
                self.plan = 1 - self.plan;
                self.pay(now, month_from(now), "plan_changed");
            }
            (Move::BreakCard(dates), "active") => self.broken_card = Some(dates),
            (Move::FixCard, "active") => self.broken_card = None,
            (Move::FixCard, "on_hold") => {
                (self.used, self.broken_card) = (0, None);
                self.pay(now, if self.billed.1 > now { self.billed } else { month_from(now) }, "active");
            }
            (Move::Cancel, "active" | "on_hold") => {
                self.is_cancelling = true;
                self.tell(now, if self.status == "active" { "updated" } else { "cancelled" });
            }
            (Move::ChargeBack, _) if !self.is_charged_back => {
                self.is_charged_back = true;
                let dispute = Event::dispute("lost", &format!("{}_{}", self.who, self.payments));
                self.events.push(dispute.at(now).with(json!({"created_at": at(now)})));
            }
            _ => {}
        }
    }

    fn bill_until(&mut self, now: i64) {
        while self.status == "active" && self.paid.1 < now {
            let due = self.paid.1;
            if self.is_cancelling {
                self.tell(due, "cancelled");
            } else if let Some(dates) = self.broken_card {
                if dates != Dates::Stay {
                    self.billed = month_from(due);
                }
                if dates == Dates::MoveOnBeforeItFails {
                    self.tell(due, "updated");
                }
                self.tell(due + 60, "on_hold");
            } else {
                self.used = 0;
                self.pay(due, month_from(due), "renewed");
            }
        }
    }

    fn pay(&mut self, now: i64, period: (i64, i64), event: &'static str) {
        (self.paid, self.billed, self.is_charged_back) = (period, period, false);
        self.payments += 1;
        let fields = json!({"payment_id": format!("pay_{}_{}", self.who, self.payments), "created_at": at(now)});
        self.events.push(Event::payment("succeeded", &self.who).at(now).with(fields));
        self.tell(now, event);
    }

    fn tell(&mut self, now: i64, name: &'static str) {
        self.status = if matches!(name, "on_hold" | "cancelled") { name } else { "active" };
        let fields = json!({"created_at": at(self.created_at), "cancel_at_next_billing_date": self.is_cancelling});
        let event = Event::subscription(name, &self.who).at(now).on(PLANS[self.plan].0);
        self.events.push(event.billed(self.billed.0, self.billed.1).with(fields));
    }
}
