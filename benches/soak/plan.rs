//! What the soak sends, and what must be true afterwards.

use rand::{RngExt, rngs::StdRng, seq::SliceRandom};
use serde_json::{Value, json};

use crate::support::{events::Event, history::History};

/// `pdt_pack` buys 100, and no tier has an allowance, so a balance is the same in any order.
pub const PACK: &str = "insert into packs values ('pdt_pack', 'calls', 100)";
const WELCOME: i64 = 50;

pub enum Job {
    Deliver(Event),
    /// A function of the ledger, and its arguments.
    Call(&'static str, Value),
}

pub struct Expected {
    pub user: String,
    pub tier: &'static str,
    pub current_subscription: Option<String>,
    pub balance: i64,
}

/// Some users' jobs, shuffled together, and some of them twice.
pub struct Wave {
    /// These come first, so that every spend is covered wherever it falls.
    pub credits: Vec<Job>,
    pub jobs: Vec<Job>,
}

pub fn wave(histories: impl Iterator<Item = History>, rng: &mut StdRng, expected: &mut Vec<Expected>) -> Wave {
    let (mut credits, mut jobs) = (Vec::new(), Vec::new());
    for history in histories {
        let (user, tier, current_subscription) = (history.who, history.tier, history.current_subscription);
        let entry = |amount: i64, key: i64| json!({"user_id": user, "meter": "calls", "amount": amount, "key": key.to_string()});
        let (mut events, mut balance) = (history.deliveries, 0);
        if rng.random_bool(0.2) {
            credits.push(Job::Call("billing_credit", entry(WELCOME, 0)));
            balance += WELCOME;
            for key in 1..=rng.random_range(1..=4) {
                let amount = rng.random_range(1..=12);
                jobs.extend((0..rng.random_range(1..=2)).map(|_| Job::Call("billing_spend", entry(amount, key))));
                balance -= amount;
            }
        }
        if rng.random_bool(0.3) {
            let (pack, refunded) = (Event::purchase("pdt_pack", &user), [0, 900, 1800][rng.random_range(0..3)]);
            let refund =
                Event::refund("succeeded", &user).with(json!({"amount": refunded, "is_partial": refunded < 1800}));
            events.extend([pack.clone(), pack].into_iter().chain((refunded > 0).then_some(refund)));
            balance += 100 - refunded / 18;
        }
        jobs.extend(events.into_iter().map(|event| Job::Deliver(event.by(&user))));
        expected.push(Expected { user, tier, current_subscription, balance });
    }
    jobs.shuffle(rng);
    Wave { credits, jobs }
}
