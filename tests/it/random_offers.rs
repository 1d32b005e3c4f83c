//! In any state, what is offered is carried out, and nothing charges for a tier that is owned for life.

use proptest::prelude::*;

use crate::{
    offers::{given, offers, shop},
    prelude::*,
    support::draw,
};

const PLANS: [&str; 4] = ["pro", "yearly", "team", "unmapped"];
const STATUSES: [&str; 9] =
    ["active", "active", "active", "active", "past_due", "on_hold", "paused", "cancelled", "pending"];

#[derive(Clone, Copy, Debug)]
enum Twist {
    None,
    Cancelling,
    Changing,
    NoCard,
    Processing,
    ChargedBack,
    OnDemand,
    Gift,
}

fn events(who: &str, n: usize, (plan, status, twist): (&str, &str, Twist)) -> Vec<Event> {
    let id = format!("{who}_{n}");
    let customer = crate::support::events::customer(if matches!(twist, Twist::Gift) { &id } else { who });
    let paid = |status| Event::payment(status, &id).with(json!({"created_at": at(-DAY - HOUR)}));
    let (fields, more) = match twist {
        Twist::None | Twist::Gift => (json!({}), vec![]),
        Twist::Cancelling => (json!({"cancel_at_next_billing_date": true}), vec![]),
        Twist::Changing => (json!({"scheduled_change": {"product_id": "pdt_pro", "quantity": 2}}), vec![]),
        Twist::NoCard => (
            json!({"trial_period_days": 60, "has_payment_method": false, "previous_billing_date": at(-40 * DAY)}),
            vec![],
        ),
        Twist::OnDemand => (json!({"on_demand": true}), vec![]),
        Twist::Processing => (json!({}), vec![paid("processing")]),
        Twist::ChargedBack => (json!({}), vec![paid("succeeded"), Event::dispute("lost", &id)]),
    };
    let subscription = Event::subscription(status, &id).on(plan).with(fields);
    [subscription].into_iter().chain(more).map(|event| event.with(json!({"customer": customer}))).collect()
}

/// The plan, status and twist of each of a user's subscriptions, and whether they have Pro for life.
type State = (Vec<(&'static str, &'static str, Twist)>, bool);

/// Gives each of some users a random state, and runs `check` with their number and name.
async fn for_random_users(seed: u64, count: usize, check: impl AsyncFn(&Project, usize, &str, &State)) {
    let (project, dodo) = shop().await;
    use Twist::*;
    let twists = vec![None, None, Cancelling, Cancelling, Changing, NoCard, Processing, ChargedBack, OnDemand, Gift];
    let one = (prop::sample::select(&PLANS[..]), prop::sample::select(&STATUSES[..]), prop::sample::select(twists));
    let states = Vec::from_iter(
        draw(seed, (prop::collection::vec(one, 1..4), prop::bool::weighted(0.3))).take(count).enumerate(),
    );
    for some in states.chunks(16) {
        join_all(some.iter().map(async |(n, state)| {
            let who = &format!("u{n}");
            dodo.knows([Event::subscription("failed", who)]);
            let subscriptions = state.0.iter().enumerate().flat_map(|(n, one)| events(who, n, *one));
            given(&project, &dodo, who, subscriptions.chain(state.1.then(|| Event::purchase("pdt_lifetime", who))))
                .await;
            check(&project, *n, who, state).await;
        }))
        .await;
    }
}

/// The route that carries an action out.
fn route(action: &str) -> Option<&'static str> {
    Some(match action {
        "buy" => "/me/checkout",
        "upgrade" | "downgrade" | "keep" => "/me/subscription/change",
        "resume" => "/me/subscription/resume",
        "cancel" => "/me/subscription/cancel",
        "fix_payment" | "update_card" => "/me/subscription/payment-method",
        "unpause" | "portal" => "/me/portal",
        "current" | "owned" | "wait" | "contact" => return None,
        other => panic!("{other} is no action"),
    })
}

async fn subscriptions(project: &Project, who: &str) -> Vec<Value> {
    serde_json::from_value(project.get("/me/subscriptions", who).await.ok()["items"].take()).unwrap()
}

#[tokio::test]
async fn no_offer_is_refused_and_nothing_that_they_have_is_sold() {
    for_random_users(6, 160, async |project, n, who, state| {
        // An action changes the state, so each user takes one, of a recurring plan.
        let offer = offers(project, who).await.swap_remove([0, 1, 3][n % 3]);
        let (action, id) =
            (offer["action"].as_str().unwrap(), offer["subscription_id"].as_str().filter(|_| n % 2 == 0));
        let (route, status) = match route(action) {
            Some(route) => (route, 200),
            None if matches!(action, "current" | "owned") => ("/me/checkout", 409),
            None => return,
        };
        let reply = project.post(route, who, json!({"product_id": offer["product_id"], "subscription_id": id})).await;
        assert_eq!(reply.status, status, "{state:?} {offer} {reply:?}");
    })
    .await;
}

#[tokio::test]
async fn no_action_of_a_subscription_is_refused() {
    for_random_users(7, 64, async |project, _, who, state| {
        let subscription = subscriptions(project, who).await.swap_remove(0);
        // In this order, none is in the way of a later one.
        for action in subscription["actions"].as_array().unwrap() {
            let body =
                json!({"product_id": subscription["product_id"], "subscription_id": subscription["subscription_id"]});
            let reply = project.post(route(action.as_str().unwrap()).unwrap(), who, body).await;
            assert_eq!(reply.status, 200, "{state:?} {action} {reply:?}");
        }
    })
    .await;
}

#[tokio::test]
async fn nothing_starts_a_charge_for_a_product_that_is_offered_as_owned() {
    for_random_users(8, 96, async |project, _, who, state| {
        let owned = Vec::from_iter(offers(project, who).await.into_iter().filter(|offer| offer["action"] == "owned"));
        assert!(!state.1 || owned.len() == 3, "{state:?}");
        for (product_id, subscription) in itertools::iproduct!(owned.iter().map(|it| &it["product_id"]), subscriptions(project, who).await) {
            let mut routes = vec!["/me/checkout", "/me/subscription/change"];
            if subscription["product_id"] == *product_id {
                routes.extend((subscription["cancel_at_next_billing_date"] == true).then_some("/me/subscription/resume"));
                routes.extend((subscription["needs_payment"] == true).then_some("/me/subscription/payment-method"));
            }
            for route in routes {
                let body = json!({"product_id": product_id, "quantity": 3, "subscription_id": subscription["subscription_id"]});
                let reply = project.post(route, who, body).await;
                assert_ne!(reply.status, 200, "{state:?} {route} {product_id}");
            }
        }
    })
    .await;
}
