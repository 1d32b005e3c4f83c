//! Random claims, corrections, refunds and disputes, in any order, end as a plain model says.

use proptest::prelude::*;

use crate::{prelude::*, support::draw};

/// The operator acts after the first two, and so before the last two.
const MOMENTS: [i64; 4] = [-2 * HOUR, -HOUR, HOUR, 2 * HOUR];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Correction {
    None,
    /// The subscription goes to v.
    Move,
    /// The customer, which u had, goes to v.
    Link,
}

/// One subscription on u's customer.
#[derive(Clone, Debug)]
struct Claims {
    /// Whom the metadata names at each moment.
    named: [Option<&'static str>; 4],
    correction: Correction,
    order: Vec<usize>,
}

impl Claims {
    fn owner(&self) -> &'static str {
        let last_of = |named: &[Option<&'static str>]| named.iter().flatten().next_back().copied();
        match (self.correction, last_of(&self.named)) {
            (Correction::Move, last) if last == last_of(&self.named[..2]) => "v",
            (Correction::Link, None | Some("u")) => "v",
            (_, last) => last.unwrap_or("u"),
        }
    }

    fn event(&self, who: &str, moment: usize) -> Event {
        let user = self.named[moment].map_or(String::new(), |user| format!("{who}{user}"));
        Event::subscription("updated", who).at(MOMENTS[moment]).by(&user)
    }

    /// The correction comes just before the first event that is dated after it.
    async fn play(&self, project: &Project, who: &str) {
        project.db.link(&format!("{who}u"), &format!("cus_{who}")).await;
        project.apply([Event::subscription("active", who).at(-DAY)]).await;
        let (before, after) = self.order.split_at(self.order.iter().position(|moment| *moment >= 2).unwrap());
        project.apply(before.iter().map(|moment| self.event(who, *moment))).await;
        let correction = match self.correction {
            Correction::None => String::new(),
            Correction::Move => {
                format!("update subscriptions set user_id = '{who}v' where subscription_id = 'sub_{who}'")
            }
            Correction::Link => format!("select billing_link('{who}v', 'cus_{who}')"),
        };
        project.db.run(&correction).await;
        let late: Vec<_> =
            after.iter().map(|moment| self.event(who, *moment)).chain([Event::payment("succeeded", who)]).collect();
        assert!(project.deliver_at_once(&late).await.iter().all(|reply| reply.status == 200));
    }
}

#[tokio::test]
async fn a_subscription_and_its_payment_end_with_the_models_owner() {
    let (project, dodo) = (Project::start().await, Dodo::start().await);
    let named = prop::array::uniform4(prop_oneof![1 => Just(None), 3 => Just(Some("u")), 1 => Just(Some("w"))]);
    let correction = prop_oneof![Just(Correction::None), Just(Correction::Move), Just(Correction::Link)];
    let claims = (named, correction, Just(vec![0, 1, 2, 3, 1]).prop_shuffle())
        .prop_map(|(named, correction, order)| Claims { named, correction, order });
    let cases: Vec<_> = draw(3, claims).take(120).enumerate().map(|(n, case)| (format!("c{n}"), case)).collect();
    join_all(cases.iter().map(|(who, case)| case.play(&project, who))).await;

    let check = async || {
        for (who, case) in &cases {
            let owners = format!(
                "select s.user_id as of_subscription, p.user_id as of_payment
                from subscriptions s join payments p using (subscription_id) where subscription_id = 'sub_{who}'"
            );
            let owner = format!("{who}{}", case.owner());
            assert_eq!(
                project.db.row(&owners).await,
                json!({"of_subscription": owner, "of_payment": owner}),
                "{case:?}"
            );
        }
    };
    check().await;
    project.replay_all().await;
    check().await;
    // An import is dated now, when the metadata was as at the second moment.
    dodo.knows(cases.iter().map(|(who, case)| case.event(who, 1)));
    project.command_with(&["sync"], &dodo.settings()).await.ok();
    check().await;
}

#[tokio::test]
async fn a_lifetime_purchase_lasts_as_the_model_says() {
    let (project, dodo) = (Project::start().await, Dodo::start().await);
    let refund = (
        prop::sample::select(vec![600, 1200, 40_000]),
        prop::sample::select(vec!["EUR", "INR"]),
        prop::bool::weighted(0.85),
    );
    let outcome = prop::option::of(prop::sample::select(vec!["won", "cancelled", "lost", "accepted", "expired"]));
    let case = (prop::collection::vec(refund, 0..3), outcome, Just(Vec::from_iter(0..5)).prop_shuffle());

    let mut expected = Vec::new();
    for (n, (refunds, outcome, order)) in draw(4, case).take(60).enumerate() {
        let who = format!("c{n}");
        let mut events = vec![Event::purchase("pdt_pro", &who).by(&who)];
        events.extend(refunds.iter().enumerate().map(|(n, (amount, currency, is_partial))| {
            let fields = json!({"refund_id": format!("ref_{who}_{n}"), "amount": amount, "currency": currency, "is_partial": is_partial});
            Event::refund("succeeded", &who).with(fields)
        }));
        events.extend(
            outcome.iter().flat_map(|name| [Event::dispute("opened", &who).at(-DAY), Event::dispute(name, &who)]),
        );
        project.apply(order.into_iter().filter_map(|place| events.get(place).cloned())).await;
        dodo.knows(events);

        let in_euros: i32 =
            refunds.iter().filter(|(_, currency, _)| *currency == "EUR").map(|(amount, ..)| amount).sum();
        let is_refunded = in_euros >= 1800 || refunds.iter().any(|(.., is_partial)| !is_partial);
        let is_lost = matches!(outcome, Some("lost" | "accepted" | "expired"));
        expected.push((who, if is_refunded || is_lost { "hobby" } else { "pro" }));
    }
    let check = async || {
        join_all(expected.iter().map(async |(who, tier)| assert_eq!(project.tier(who).await, *tier, "{who}"))).await;
    };
    check().await;
    project.replay_all().await;
    check().await;
    project.command_with(&["sync"], &dodo.settings()).await.ok();
    check().await;
}
