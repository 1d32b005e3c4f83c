//! In any state, what `/me/offers` lists is carried out, with or without the subscription's id.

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
    AlsoForLife,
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
        Twist::AlsoForLife => (json!({}), vec![Event::purchase("pdt_lifetime", &id)]),
    };
    let subscription = Event::subscription(status, &id).on(plan).with(fields);
    [subscription].into_iter().chain(more).map(|event| event.with(json!({"customer": customer}))).collect()
}

#[tokio::test]
async fn no_offer_is_refused_and_nothing_that_they_have_is_sold() {
    let (project, dodo) = shop().await;
    use Twist::*;
    let twists = vec![
        None,
        None,
        Cancelling,
        Cancelling,
        Changing,
        NoCard,
        Processing,
        ChargedBack,
        OnDemand,
        Gift,
        AlsoForLife,
    ];
    let one = (prop::sample::select(&PLANS[..]), prop::sample::select(&STATUSES[..]), prop::sample::select(twists));
    let states = Vec::from_iter(draw(6, prop::collection::vec(one, 1..4)).take(160).enumerate());
    for some in states.chunks(16) {
        join_all(some.iter().map(async |(n, state)| {
            let who = &format!("u{n}");
            dodo.knows([Event::subscription("failed", who)]);
            given(&project, &dodo, who, state.iter().enumerate().flat_map(|(n, one)| events(who, n, *one))).await;
            // An action changes the state, so each user takes one, of a recurring plan.
            let offer = offers(&project, who).await.swap_remove([0, 1, 3][n % 3]);
            let id = offer["subscription_id"].as_str().filter(|_| n % 2 == 0);
            let (route, status) = match offer["action"].as_str().unwrap() {
                "buy" => ("checkout", 200),
                "upgrade" | "downgrade" | "keep" => ("subscription/change", 200),
                "resume" => ("subscription/resume", 200),
                "fix_payment" => ("subscription/payment-method", 200),
                "unpause" => ("portal", 200),
                "current" | "owned" => ("checkout", 409),
                other => return assert!(matches!(other, "wait" | "contact"), "{other}"),
            };
            let body = json!({"product_id": offer["product_id"], "subscription_id": id});
            let reply = project.post(&format!("/me/{route}"), who, body).await;
            assert_eq!(reply.status, status, "{state:?} {offer} {reply:?}");
        }))
        .await;
    }
}
