//! `dev --sample`: made-up users and a year of their purchases, sent through the simulator's signed webhooks.

use std::time::Duration;

use anyhow::{anyhow, ensure};
use chrono::{DateTime, TimeDelta, Utc};
use indicatif::{ProgressBar, ProgressStyle};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use serde_json::{Value, json};

use super::{
    controls::Controls,
    simulator::{
        objects::{self, moment, with},
        world::{Answer, World},
    },
};
use crate::{
    digest::digest,
    store::{due_work::Job, links::Candidate},
    telemetry,
};

const USERS: usize = 200;
const AT_ONCE: usize = 20;
const COLOURS: [&str; 10] = ["amber", "azure", "coral", "indigo", "jade", "lilac", "olive", "ruby", "slate", "teal"];
const TRADES: [&str; 20] = [
    "studio", "labs", "works", "design", "media", "books", "press", "games", "films", "audio", "travel", "legal",
    "health", "foods", "tools", "cloud", "maps", "shop", "school", "garden",
];

/// Returns once every account is written. Users that are there already are left as they are.
pub async fn fill(Controls { simulator, store }: &Controls, owner_key: &str) -> anyhow::Result<()> {
    let style = ProgressStyle::with_template("Making up a year of sales {wide_bar} {pos}/{len} users")?;
    let (progress, _hush) = (ProgressBar::new(USERS as u64).with_style(style), telemetry::hush());
    for numbers in Vec::from_iter(0..USERS).chunks(AT_ONCE) {
        let buyers = numbers.iter().map(|number| Buyer::new(*number, owner_key));
        let buyers = Vec::from_iter(
            buyers.filter(|it| simulator.read(|world| world.get("customers", &json!(it.customer_id)).is_err())),
        );
        let link = |it: &Buyer| Candidate {
            customer_id: it.customer_id.clone(),
            user_id: it.user_id.clone(),
            left_because: None,
        };
        store.add_links(&Vec::from_iter(buyers.iter().map(link))).await?;
        let users = Vec::from_iter(buyers.iter().filter_map(|it| Some((it.user_id.clone()?, it.number))));
        let lived = simulator.change(|world| buyers.into_iter().try_for_each(|buyer| buyer.live(world)));
        lived.map_err(|refusal| {
            anyhow!("--sample needs the products that `dev` starts with; add --reset. {}", refusal.message)
        })?;
        for _ in 0..10 {
            simulator.deliver().await;
        }
        ensure!(
            simulator.read(|world| world.outbox.is_empty()),
            "the service refused some sample webhooks; `events --failed` says why"
        );
        for (user_id, number) in users {
            // The meter may have been deleted, and then there is no usage to show.
            _ = store.spend(&user_id, "generations", 1 + number as i64 * 37 % 90, "sample").await;
        }
        progress.inc(numbers.len() as u64);
    }
    while store.due_work(0).await?.due_in(Job::Reviews) == Some(Duration::ZERO) {
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    progress.finish_and_clear();
    Ok(())
}

struct Buyer {
    number: usize,
    /// A few pay through a link that names nobody.
    user_id: Option<String>,
    customer_id: String,
    metadata: Value,
    dice: StdRng,
    today: DateTime<Utc>,
}

impl Buyer {
    fn new(number: usize, owner_key: &str) -> Self {
        let id = digest(format!("sample {number}"));
        let user_id =
            (number % 90 != 89).then(|| [&id[..8], &id[8..12], &id[12..16], &id[16..20], &id[20..]].join("-"));
        let metadata = user_id.as_ref().map_or(json!({}), |user_id| json!({owner_key: user_id}));
        let (customer_id, dice) = (format!("cus_{}", &digest(&id)[..16]), StdRng::seed_from_u64(number as u64));
        Self { number, user_id, customer_id, metadata, dice, today: Utc::now() }
    }

    fn live(mut self, world: &mut World) -> Answer<()> {
        // Sales grow, so more users are new than old.
        let age = (1.0 - ((self.number + 1) as f64 / USERS as f64).powf(0.6)) * 365.0 * 86_400.0;
        world.now = self.today - TimeDelta::seconds(age as i64 + 60);
        let name = format!("{}.{}", COLOURS[self.number * 7 % 10], TRADES[(self.number / 10 + self.number * 3) % 20]);
        let customer = objects::customer(&json!({"email": format!("{name}@example.com"), "name": name}), world.now);
        world.put("customers", with(customer, json!({"customer_id": self.customer_id})));

        let product = match self.dice.random_range(0..100) {
            0..5 => "pdt_lifetime",
            5..12 => "pdt_credits",
            12..35 => "pdt_team",
            _ => "pdt_pro",
        };
        let trial_days = if self.dice.random_bool(0.35) { 14 } else { 0 };
        let id = self.buy(world, product, trial_days)?["subscription_id"].take();
        while !id.is_null() && self.live_a_period(world, &id)? {}
        Ok(())
    }

    fn buy(&self, world: &mut World, product_id: &str, trial_days: u32) -> Answer {
        let session = world.open_checkout(&json!({
            "product_cart": [{"product_id": product_id, "quantity": 1}], "customer": {"customer_id": self.customer_id},
            "metadata": self.metadata, "subscription_data": {"trial_period_days": trial_days},
        }))?;
        world.complete_checkout(&session.into(), true)
    }

    /// False once the subscription has ended, or has reached today.
    fn live_a_period(&mut self, world: &mut World, id: &Value) -> Answer<bool> {
        let subscription = world.get("subscriptions", id)?;
        let paid = world.all("payments").iter().rfind(|it| it["subscription_id"] == *id).cloned().unwrap_or_default();
        let is_paid = paid["total_amount"] != 0;
        let (soon, luck) =
            (world.now + TimeDelta::hours(self.dice.random_range(24..280)), self.dice.random_range(0..200));
        if soon < self.today {
            world.now = soon;
            match luck {
                0..10 => drop(world.update_subscription(id, &json!({"cancel_at_next_billing_date": true}))?),
                10..17 if subscription["product_id"] == "pdt_pro" => {
                    world.change_plan(id, &json!({"product_id": "pdt_team", "quantity": 1, "proration_billing_mode": "prorated_immediately"}))?;
                }
                17..29 => drop(self.buy(world, "pdt_credits", 0)?),
                29..32 if is_paid => {
                    world.refund(&paid["payment_id"])?;
                    return world.update_subscription(id, &json!({"status": "cancelled"})).map(|_| false);
                }
                _ => {}
            }
        }
        let due = moment(&world.get("subscriptions", id)?["next_billing_date"]);
        if due > self.today {
            if is_paid && self.number % 70 == 69 {
                world.announce("dispute", &["opened"], &objects::dispute(&paid, world.now));
            }
            return Ok(false);
        }
        world.now = due;
        let is_recent = due + TimeDelta::days(6) > self.today;
        world.renew(id, !self.dice.random_bool(if is_recent { 0.15 } else { 0.03 }))?;
        match world.get("subscriptions", id)?["status"].as_str() {
            Some("on_hold") if !is_recent => {
                world.now += TimeDelta::days(2);
                world.replace_card(id).map(|()| true)
            }
            status => Ok(status == Some("active")),
        }
    }
}
