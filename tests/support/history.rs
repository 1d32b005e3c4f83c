//! Random histories of a user's subscriptions, and how each must end.

use proptest::prelude::*;
use serde_json::json;

use super::{
    draw,
    events::Event,
    jumble::{self, Jumble},
    life::{self, Life},
    project::Project,
};

pub struct History {
    pub who: String,
    /// Shuffled, and some of them twice.
    pub deliveries: Vec<Event>,
    /// What Dodo would say of each subscription now.
    pub last_events: Vec<Event>,
    pub tier: &'static str,
    pub current_subscription: Option<String>,
    /// For a failure's message.
    story: String,
}

/// Every other one is a real life, and the rest are jumbles.
pub fn histories(seed: u64) -> impl Iterator<Item = History> {
    let places = prop::collection::vec(any::<u16>(), 64);
    draw(seed, (life::moves(), jumble::steps(), places)).enumerate().map(|(n, (moves, steps, places))| {
        let who = format!("user{n}");
        let mut history = if n % 2 == 0 { History::lived(who, &moves) } else { History::jumbled(who, &steps) };
        history.deliveries.extend_from_within(..history.deliveries.len() / 2);
        for (index, place) in (0..history.deliveries.len()).zip(places) {
            history.deliveries.swap(index, usize::from(place) % (index + 1));
        }
        history
    })
}

impl History {
    fn lived(who: String, moves: &[(life::Move, i64)]) -> Self {
        let life = Life::of(&who, moves);
        let last = life.events.iter().rfind(|event| event.data()["payload_type"] == "Subscription");
        Self {
            last_events: Vec::from_iter(last.cloned()),
            tier: life.grant(0).map_or("hobby", |(tier, _)| tier),
            current_subscription: (life.status != "cancelled").then(|| format!("sub_{who}")),
            deliveries: life.events,
            story: format!("{moves:?}"),
            who,
        }
    }

    fn jumbled(who: String, steps: &[jumble::Step]) -> Self {
        let jumble = Jumble { who: &who, steps };
        let (tier, current_subscription) = jumble.model();
        let (deliveries, last_events) = (jumble.events(), jumble.last_events().collect());
        Self { who, deliveries, last_events, tier, current_subscription, story: format!("{steps:?}") }
    }

    pub async fn assert_end(&self, project: &Project) {
        let found = (project.tier(&self.who).await, project.db.current_subscription(&self.who).await);
        assert_eq!(found, (json!(self.tier), json!(self.current_subscription)), "{}", self.story);

        let gates = format!(
            "select array(select name from tiers where has_tier(name) order by rank desc)
            from set_config('request.jwt.claim.sub', '{}', true)",
            self.who
        );
        assert_eq!(project.db.value(&gates).await[0], self.tier, "has_tier of {}", self.story);
    }
}
