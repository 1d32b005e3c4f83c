//! Random purchases, erasures and deleted `users` rows, with deliveries beside them. No detail of the
//! erased user stays, and nothing of anyone else's changes.

use proptest::prelude::*;

use crate::{
    prelude::*,
    support::{draw, events::customer},
};

/// `u` is erased. `v` is another user, and `g` a stranger. Each has a customer.
#[derive(Clone, Debug)]
struct Case {
    is_linked: bool,
    /// Whose customer each is on, whom its metadata names, and whether it is a subscription.
    purchases: Vec<(&'static str, Option<&'static str>, bool)>,
    /// Before the request, between it and the scrub, after that, or never.
    deleted_at: usize,
}

impl Case {
    fn is_us(&self, on: &str, named: Option<&str>) -> bool {
        named.map_or(on == "u" && self.is_linked, |named| named == "u")
    }

    /// Every detail of a purchase of u's has `SECRET` in it.
    fn events(&self, case: &str, time: i64) -> Vec<Event> {
        let mut events = Vec::new();
        for (n, (on, named, is_subscription)) in self.purchases.iter().enumerate() {
            let is_us = self.is_us(on, *named);
            let (id, mark) =
                (format!("{case}{}{n}", if is_us { "gone" } else { "kept" }), if is_us { "SECRET" } else { "plain" });
            let fields = json!({"customer": customer(&format!("{case}{on}")), "billing": {"street": mark}, "card_last_four": mark});
            let user = named.map_or(String::new(), |named| format!("{case}{named}"));
            let bought = match is_subscription {
                true => vec![Event::subscription("active", &id).by(&user), Event::payment("succeeded", &id).by(&user)],
                false => vec![Event::purchase("pdt_team", &id).by(&user)],
            };
            let reversals = [
                Event::refund("failed", &id).with(json!({"reason": mark})),
                Event::dispute("won", &id).with(json!({"remarks": mark})),
            ];
            events.extend(bought.into_iter().chain(reversals).map(|event| event.with(fields.clone()).at(time)));
        }
        events
    }

    async fn erase(&self, project: &Project, case: &str) {
        let mut steps = vec!["select billing_erase('{u}')", "select billing_scrub('{u}')"];
        if self.deleted_at <= steps.len() {
            steps.insert(self.deleted_at, "delete from users where supabase_user_id = '{u}'");
        }
        for step in steps {
            project.db.run(&step.replace("{u}", &format!("{case}u"))).await;
        }
    }
}

#[tokio::test]
async fn no_detail_of_the_erased_stays_and_nothing_else_changes() {
    let project = Project::start().await;
    let (whose, named) =
        (prop::sample::select(vec!["u", "v", "g"]), prop::sample::select(vec![None, Some("u"), Some("v")]));
    let case = (any::<bool>(), prop::collection::vec((whose, named, any::<bool>()), 1..5), 0..4_usize)
        .prop_map(|(is_linked, purchases, deleted_at)| Case { is_linked, purchases, deleted_at });
    let cases = Vec::from_iter(draw(8, case).take(60).enumerate().map(|(n, case)| (format!("c{n}"), case)));
    let deliver = async |events: Vec<Event>| {
        assert!(project.deliver_at_once(&events).await.iter().all(|reply| reply.status == 200));
    };
    for (name, case) in &cases {
        for user in ["v"].into_iter().chain(case.is_linked.then_some("u")) {
            project.db.link(&format!("{name}{user}"), &format!("cus_{name}{user}")).await;
        }
        deliver(case.events(name, -DAY)).await;
    }

    let rows = "select to_jsonb(it) as it from subscriptions it union all select to_jsonb(it) from payments it
        union all select to_jsonb(it) from refunds it union all select to_jsonb(it) from disputes it
        union all select to_jsonb(it) from customers it union all select to_jsonb(it) from users it union all select data from webhook_events";
    let others = format!(
        "select distinct it - '{{event_at, event_tiebreak, claimed_at}}'::text[] #- '{{webhook_data, timestamp}}' from ({rows}) it (it)
        where it::text ~ 'kept' or it ->> 'dodo_customer_id' ~ 'v$' or it ->> 'dodo_customer_id' in (
            select customer_id from payments where payment_id ~ 'kept' and customer_id ~ 'g$') order by 1"
    );
    let before = project.db.column(&others).await;
    for (name, case) in &cases {
        tokio::join!(deliver(case.events(name, -HOUR)), case.erase(&project, name));
        deliver(case.events(name, HOUR).into_iter().step_by(2).collect()).await;
    }
    assert_eq!(
        project.db.column(&format!("select it from ({rows}) it (it) where it::text ~ 'SECRET'")).await,
        json!([])
    );
    assert!(before.as_array().unwrap().len() > 200 && before == project.db.column(&others).await);

    for (name, case) in &cases {
        let on_it = Vec::from_iter(case.purchases.iter().filter(|(on, ..)| *on == "u"));
        let is_theirs = case.is_linked || on_it.iter().all(|(on, named, _)| case.is_us(on, *named));
        let with_details = format!("customers where dodo_customer_id = 'cus_{name}u' and email is not null");
        assert_eq!(project.db.count(&with_details).await == 0, is_theirs, "{case:?}");
        assert_eq!(project.tier(&format!("{name}u")).await, "hobby", "{case:?}");
    }
}
