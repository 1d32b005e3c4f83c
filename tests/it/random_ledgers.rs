//! Random spends, give-backs, credits, purchases and refunds on top of a random life, against a plain model.

use std::collections::HashMap;

use proptest::prelude::*;

use crate::{
    allowances::{metered, spend, usage},
    packs::give_back,
    prelude::*,
    support::{
        draw,
        life::{self, Life, Move},
    },
    windows::spent_at,
};

/// The sources in the order in which they are spent: the allowance, a pack that expires, what was
/// credited, and a pack that does not expire.
const ALLOWANCE: usize = 0;
const CREDITED: usize = 2;
const PACKS: [usize; 2] = [1, 3];
const PACK_SIZE: i64 = 60;

#[derive(Clone, Copy, Debug)]
enum Step {
    /// With its key. The amount follows from it.
    Spend(i64),
    GiveBack(i64, Option<i64>),
    Credit(i64),
    Buy(usize),
    /// One of the three thirds of the pack's price.
    Refund(usize, usize),
}

#[derive(Default)]
struct Model {
    limit: i64,
    credited: HashMap<i64, i64>,
    is_bought: [bool; 4],
    refunded: [[bool; 3]; 4],
    spent: [i64; 4],
    /// What each key took from each source, until it is given back.
    spends: HashMap<i64, Option<[i64; 4]>>,
}

fn amount_of(key: i64) -> i64 {
    10 + key * 7
}

impl Model {
    fn left(&self, source: usize) -> i64 {
        let size = match source {
            ALLOWANCE => self.limit,
            CREDITED => self.credited.values().sum(),
            pack if self.is_bought[pack] => {
                PACK_SIZE / 3 * self.refunded[pack].iter().filter(|it| !**it).count() as i64
            }
            _ => 0,
        };
        (size - self.spent[source]).max(0)
    }

    fn remaining(&self) -> i64 {
        (0..4).map(|source| self.left(source)).sum()
    }

    fn spend(&mut self, key: i64) -> bool {
        let mut owed = amount_of(key);
        if !self.spends.contains_key(&key) && owed <= self.remaining() {
            let taken = std::array::from_fn(|source| {
                let share = owed.min(self.left(source));
                (owed, self.spent[source]) = (owed - share, self.spent[source] + share);
                share
            });
            self.spends.insert(key, Some(taken));
        }
        self.spends.contains_key(&key)
    }

    fn give_back(&mut self, key: i64, part: Option<i64>) {
        let mut owed = part.unwrap_or(amount_of(key));
        let taken = self.spends.get_mut(&key).and_then(Option::take).unwrap_or_default();
        for (source, taken) in taken.into_iter().enumerate().rev() {
            let share = owed.min(taken);
            (owed, self.spent[source]) = (owed - share, self.spent[source] - share);
        }
        if part.unwrap_or(amount_of(key)) == taken.iter().sum::<i64>() {
            self.spends.remove(&key);
        }
    }
}

/// Delivers the life's events in reverse, and returns what it leaves of the allowance.
async fn live(project: &Project, who: &str, moves: &[(Move, i64)]) -> Model {
    let life = Life::of(who, moves);
    project.apply(life.events.iter().rev().map(|event| event.clone().by(who))).await;
    for (time, amount) in &life.spends {
        spent_at(project, who, *time, *amount).await;
    }
    let (limit, used) = life.grant(0).map_or((0, 0), |(_, allowance)| (allowance, life.used));
    let found = usage(project, who).await;
    assert_eq!([&found["allowance"], &found["used"]], [limit, used], "{moves:?}");
    Model { limit, spent: [used, 0, 0, 0], ..Model::default() }
}

#[tokio::test]
async fn every_life_leaves_the_allowance_that_was_paid_for() {
    let project = metered().await;
    let lives = draw(7, life::moves()).take(300).enumerate();
    join_all(lives.map(async |(n, moves)| live(&project, &format!("u{n}"), &moves).await)).await;
}

async fn play(project: &Project, who: &str, mut model: Model, steps: &[Step]) {
    for (n, step) in steps.iter().enumerate() {
        let payment = |pack: usize| format!("{who}_pack_{pack}");
        match *step {
            Step::Spend(key) => {
                assert_eq!(
                    spend(project, who, amount_of(key), &key.to_string()).await["ok"],
                    model.spend(key),
                    "{:?}",
                    &steps[..=n]
                );
            }
            Step::GiveBack(key, part) => {
                assert_eq!(give_back(project, who, &key.to_string(), part).await.0, 200);
                model.give_back(key, part);
            }
            Step::Credit(key) => {
                project.db.run(&format!("select billing_credit('{who}', 'calls', {}, '{key}')", amount_of(key))).await;
                model.credited.insert(key, amount_of(key));
            }
            Step::Buy(pack) => {
                project.apply([Event::purchase(&format!("pdt_{pack}"), &payment(pack)).by(who)]).await;
                model.is_bought[pack] = true;
            }
            Step::Refund(pack, third) => {
                let fields =
                    json!({"refund_id": format!("ref_{who}_{pack}_{third}"), "is_partial": true, "amount": 600});
                project.apply([Event::refund("succeeded", &payment(pack)).with(fields)]).await;
                model.refunded[pack][third] = true;
            }
        }
        let usage = usage(project, who).await;
        assert_eq!(
            [&usage["remaining"], &usage["used"]],
            [model.remaining(), model.spent[ALLOWANCE]],
            "{:?}",
            &steps[..=n]
        );
    }
}

#[tokio::test]
async fn every_balance_is_the_models_after_every_step() {
    let project = metered().await;
    project.db.run("insert into packs values ('pdt_1', 'calls', 60, '1 year'), ('pdt_3', 'calls', 60, null)").await;
    let pack = || prop::sample::select(PACKS.to_vec());
    let step = prop_oneof![
        5 => (0..8_i64).prop_map(Step::Spend),
        3 => (0..8_i64, prop::option::of(1..=10_i64)).prop_map(|(key, part)| Step::GiveBack(key, part)),
        1 => (0..3_i64).prop_map(Step::Credit),
        2 => pack().prop_map(Step::Buy),
        2 => (pack(), 0..3_usize).prop_map(|(pack, third)| Step::Refund(pack, third)),
    ];
    let cases = draw(5, (life::moves(), prop::collection::vec(step, 30))).take(50).enumerate();
    join_all(cases.map(async |(n, (moves, steps))| {
        let who = format!("u{n}");
        play(&project, &who, live(&project, &who, &moves).await, &steps).await
    }))
    .await;
}
