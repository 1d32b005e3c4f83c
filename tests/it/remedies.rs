//! Each of `doctor`'s warnings ends once its remedy is followed.

use crate::{
    doctor::examine,
    prelude::*,
    support::{
        app::{Answer, App},
        events::SECRET,
        simulator::objects::with,
    },
};

enum Step {
    Deliver(Event),
    Sql(&'static str),
    Run(&'static str),
    /// A setting of the commands that follow.
    Set(&'static str, &'static str),
    AtDodo(Event),
    /// Anything else that happens at Dodo, in the gateway or in the app.
    Do(fn(&Scene)),
    /// What follows `select`, once it is true.
    Until(&'static str),
}
use Step::*;

struct Scene {
    project: Project,
    dodo: Dodo,
    app: App,
    settings: Vec<(&'static str, String)>,
}

impl Scene {
    async fn start() -> Self {
        let (dodo, app) = (Dodo::start().await, App::start(|_| Answer::Status(200)).await);
        let project = Project::with(&[&dodo.settings()[..], &app.settings()].concat()).await;
        until("it has the prices", async || project.db.count("products").await > 0).await;
        Self { project, dodo, app, settings: Vec::new() }
    }

    async fn take(&mut self, steps: Vec<Step>) {
        for step in steps {
            let project = &self.project;
            match step {
                Deliver(event) => drop(project.deliver(&event).await),
                Sql(statement) => project.db.run(statement).await,
                Run(command) => {
                    drop(project.command_with(&Vec::from_iter(command.split(' ')), &self.settings).await.ok())
                }
                Set(name, value) => self.settings.push((name, value.into())),
                AtDodo(event) => self.dodo.knows([event]),
                Do(act) => act(self),
                Until(fact) => until(fact, async || project.db.value(&format!("select {fact}")).await == true).await,
            }
        }
    }

    async fn warns_of(&self, check: &str) -> bool {
        examine(&self.project, &self.settings).await.1.contains(&format!("warning {check}"))
    }

    fn edit_product(&self, id: &str, edit: fn(&mut Value)) {
        let mut product = self.dodo.get("products", id);
        edit(&mut product);
        self.dodo.put("products", product);
    }
}

async fn assert_each_ends(cases: Vec<(&str, Vec<Step>, Vec<Step>)>) {
    for (check, cause, remedy) in cases {
        let mut scene = Scene::start().await;
        scene.take(cause).await;
        assert!(scene.warns_of(check).await, "{check} is not found");
        scene.take(remedy).await;
        assert!(!scene.warns_of(check).await, "{check} does not end");
    }
}

fn active(who: &str) -> Event {
    Event::subscription("active", who).by("a")
}

fn ending(who: &str) -> Step {
    Deliver(active(who).with(json!({"cancel_at_next_billing_date": true})).at(HOUR))
}

#[tokio::test]
async fn warnings_about_money_end() {
    let refunded = || {
        vec![Deliver(active("a")), Deliver(Event::payment("succeeded", "a")), Deliver(Event::refund("succeeded", "a"))]
    };
    let paid_again = Event::payment("succeeded", "a").with(json!({"payment_id": "pay_next", "created_at": at(HOUR)}));
    let pack = || {
        vec![
            Sql("insert into packs values ('pdt_pack', 'images', 10)"),
            Deliver(Event::purchase("pdt_pack", "a").by("a")),
        ]
    };
    let spent =
        [Sql("select billing_spend('a', 'images', 10, 'all')"), Deliver(Event::refund("succeeded", "a").at(600))];
    let in_dollars =
        Event::refund("succeeded", "a").with(json!({"is_partial": true, "amount": 100, "currency": "USD"}));
    let free_days =
        || active("b").with(json!({"trial_period_days": 20, "created_at": at(-2 * DAY)})).billed(-2 * DAY, 18 * DAY);
    let made_up_for = || {
        let ended = Event::subscription("cancelled", "a").by("a").with(json!({"cancel_at_next_billing_date": true}));
        [active("a").at(-2 * DAY), ended, Event::payment("succeeded", "a"), free_days(), Event::dispute("lost", "a")]
            .map(Deliver)
            .into()
    };
    assert_each_ends(vec![
        ("unpaid_trials", made_up_for(), vec![Deliver(free_days().with(json!({"status": "cancelled"})).at(0))]),
        ("unpaid_trials", made_up_for(), vec![Deliver(free_days().billed(-HOUR, 30 * DAY).at(0))]),
        (
            "unshared_refunds",
            vec![
                Deliver(Event::purchase("pdt_pro", "a")),
                Deliver(in_dollars.clone().with(json!({"currency": "INR"}))),
            ],
            vec![
                Sql("update refunds set converted_amount = 900"),
                Until("sum(reversed) = 813 from billing_daily_revenue"),
            ],
        ),
        ("contested_payments", refunded(), vec![ending("a")]),
        ("contested_payments", refunded(), vec![Deliver(paid_again)]),
        ("double_subscriptions", vec![Deliver(active("a")), Deliver(active("b"))], vec![ending("b")]),
        ("several_tiers", vec![Deliver(active("a")), Deliver(active("b").on("team"))], vec![ending("a")]),
        (
            "paying_for_lifetime",
            vec![Deliver(active("a")), Deliver(Event::purchase("pdt_team", "a").by("a"))],
            vec![ending("a")],
        ),
        (
            "refunded_after_use",
            pack().into_iter().chain(spent).collect(),
            vec![Sql("update dodo_internal.money_moves set happened_at = happened_at - interval '8 days'")],
        ),
        (
            "unshared_refunds",
            pack().into_iter().chain([Deliver(in_dollars.clone())]).collect(),
            vec![
                Sql("update refunds set converted_amount = 900"),
                AtDodo(in_dollars),
                Run("sync"),
                Until("taken_back = 5 from pack_grants"),
            ],
        ),
    ])
    .await;
}

#[tokio::test]
async fn warnings_about_owners_end() {
    let unowned = || vec![Deliver(Event::purchase("pdt_pro", "a"))];
    let gift = || {
        vec![
            Sql("insert into users (supabase_user_id, dodo_customer_id) values ('a', 'cus_own')"),
            Deliver(active("giver")),
        ]
    };
    let shared = Sql("insert into users (supabase_user_id, dodo_customer_id) values ('a', 'cus_a'), ('b', 'cus_a')");
    assert_each_ends(vec![
        ("unowned_purchases", unowned(), vec![Run("link a cus_a")]),
        ("unowned_purchases", unowned(), vec![Sql("insert into users values ('a', 'cus_own')"), Run("move pay_a a")]),
        ("unowned_purchases", unowned(), vec![Deliver(Event::refund("succeeded", "a"))]),
        ("linkable_owners", vec![Deliver(active("a"))], vec![Run("link --owners")]),
        ("unlinked_subscribers", gift(), vec![Run("link a cus_giver --force")]),
        ("unlinked_subscribers", gift(), vec![Run("move sub_giver a")]),
        ("shared_customers", vec![shared], vec![Run("link b cus_a --force")]),
    ])
    .await;
}

#[tokio::test]
async fn warnings_about_events_and_the_set_up_end() {
    let failed = || vec![Deliver(active("a").without("product_id").at(-HOUR))];
    let overdue = active("a").with(json!({"next_billing_date": at(-4 * DAY)})).at(-DAY);
    let unmapped = || vec![Deliver(active("a").on("new"))];
    let unknown = vec![Deliver(active("a")), Sql("update subscriptions set unknown_at = now()")];
    assert_each_ends(vec![
        ("failed_events", failed(), vec![AtDodo(active("a")), Run("sync")]),
        ("failed_events", failed(), vec![Sql("update webhook_events set processed = true")]),
        ("overdue_renewals", vec![Deliver(overdue)], vec![AtDodo(active("a")), Run("sync")]),
        ("unmapped_products", unmapped(), vec![Sql("insert into plans values ('pdt_new', 'pro')")]),
        (
            "unmapped_products",
            unmapped(),
            vec![Sql("update billing_settings set unmapped_tier = null; update subscriptions set created_at = now() - interval '8 days'")],
        ),
        ("unknown_statuses", vec![Deliver(Event::subscription("hibernating", "a"))], vec![Deliver(active("a").at(HOUR))]),
        ("unknown_subscriptions", unknown, vec![Sql("delete from subscriptions")]),
        (
            "other_policies",
            vec![Sql("create policy mine on payments for select to authenticated using (false)")],
            vec![Sql("comment on policy mine on payments is 'checked'")],
        ),
    ])
    .await;
}

#[tokio::test]
async fn warnings_about_logins_and_erasures_end() {
    let login = || {
        Sql("create schema auth; create table auth.users (id uuid, email text, deleted_at timestamptz, email_confirmed_at timestamptz);
            insert into auth.users values ('00000000-0000-4000-8000-000000000001', 'a@example.com', null, now())")
    };
    let unknown = || vec![login(), AtDodo(active("a")), Deliver(active("a"))];
    let under_another_key = Event::subscription("active", "a").with(json!({"metadata": {"uid": "a"}}));
    let stuck = vec![
        AtDodo(active("a")),
        Deliver(active("a")),
        Do(|it| it.dodo.fail(|call| call.route.starts_with("PATCH").then_some(403))),
        Sql("select billing_erase('a')"),
        Until("error_message is not null from erasures"),
    ];
    let paying_for_another =
        || vec![AtDodo(active("a")), Deliver(active("a")), Run("link a cus_a"), Run("move sub_a b"), Run("erase a")];
    assert_each_ends(vec![
        (
            "owner_keys",
            vec![Sql("insert into users values ('a')"), AtDodo(under_another_key.clone()), Deliver(under_another_key)],
            vec![Set("USER_ID_METADATA_KEY", "supabase_user_id,uid"), Run("sync")],
        ),
        (
            "linkable_addresses",
            vec![login(), Deliver(Event::subscription("active", "a"))],
            vec![Run("link --by-email")],
        ),
        ("unknown_owners", unknown(), vec![Run("move sub_a a@example.com")]),
        ("unknown_owners", unknown(), vec![Run("erase a")]),
        ("stuck_erasures", stuck, vec![Do(|it| it.dodo.recover()), Run("erase a")]),
        ("erased_payers", paying_for_another(), vec![Deliver(Event::subscription("cancelled", "a").at(HOUR))]),
        ("erased_payers", paying_for_another(), vec![Run("link b cus_a --force")]),
    ])
    .await;
}

#[tokio::test]
async fn warnings_about_accounts_and_notices_end() {
    let written =
        || Until("not exists (select from dodo_internal.reviews where due_at <= now() or error_message is not null)");
    let stuck = vec![
        Sql("create function refuse() returns trigger language plpgsql as $$ begin raise 'no'; end $$;
            create trigger refuse before insert or update on billing_accounts for each row execute function refuse()"),
        Deliver(active("a")),
        Until("exists (select from dodo_internal.reviews where error_message is not null)"),
    ];
    let late = vec![
        Do(|it| it.project.gateway.fail(|call| call.route.ends_with("billing_review").then_some(Fault::LostBefore))),
        Sql("insert into dodo_internal.reviews (user_id, due_at) values ('a', now() - interval '6 minutes')"),
    ];
    let refused = |setting| {
        let is_refused = Until("exists (select from billing_changes where error_message is not null)");
        vec![
            Sql(setting),
            Do(|it| it.app.state().rule = Box::new(|_| Answer::Status(503))),
            Deliver(active("a")),
            is_refused,
        ]
    };
    let resent = || {
        let is_sent = Until("bool_and(sent_at is not null) from billing_changes");
        vec![
            Do(|it| it.app.state().rule = Box::new(|_| Answer::Status(200))),
            Run("changes --failed --resend"),
            is_sent,
        ]
    };
    assert_each_ends(vec![
        ("stuck_accounts", stuck, vec![Sql("drop function refuse cascade"), written()]),
        ("late_accounts", late, vec![Do(|it| it.project.gateway.recover()), written()]),
        ("waiting_notices", refused(""), resent()),
        ("given_up_notices", refused("alter table billing_changes alter retry_until set default now()"), resent()),
    ])
    .await;
}

#[tokio::test]
async fn warnings_about_teams_end() {
    let seats = |quantity: i32| Event::subscription("active", "t").by("team:42").with(json!({"quantity": quantity}));
    let team_with = |more: Step| {
        let team = Sql("create table members (team_id, user_id, can_manage, team_name) as values ('42', 'a', true, 'Acme'), ('42', 'b', true, 'Acme');
            create or replace view billing_team_members as table members; update plans set is_per_seat = true");
        vec![team, AtDodo(seats(1)), Deliver(seats(1)), Run("link team:42 cus_t"), more]
    };
    let borrowed = team_with(Sql("select billing_note_address('team:42', 'gone', 't@example.com', null)"));
    let new_address = Do(|it| {
        it.dodo.put("customers", with(it.dodo.get("customers", "cus_t"), json!({"email": "books@example.com"})))
    });
    assert_each_ends(vec![
        ("overfull_teams", team_with(Sql("")), vec![Deliver(seats(2).at(0))]),
        ("overfull_teams", team_with(Sql("")), vec![Sql("delete from members where user_id = 'b'")]),
        ("empty_teams", team_with(Sql("delete from members")), vec![Run("erase team:42")]),
        ("borrowed_addresses", borrowed, vec![new_address, Run("sync")]),
    ])
    .await;
}

#[tokio::test]
async fn warnings_about_dodo_end() {
    let one_cycle = Do(|it| {
        it.edit_product("pdt_pro", |product| {
            product["price"] = with(
                product["price"].take(),
                json!({"subscription_period_interval": "Month", "subscription_period_count": 1}),
            )
        })
    });
    let longer =
        Do(|it| it.edit_product("pdt_pro", |product| product["price"]["subscription_period_count"] = json!(240)));
    let few_events = Do(|it| {
        let endpoint = json!({"id": "ep", "url": "https://example.com/webhook", "secret": SECRET, "filter_types": ["payment.failed"]});
        it.dodo.put("webhooks", endpoint)
    });
    assert_each_ends(vec![
        ("app_url", vec![Set("APP_URL", "")], vec![Set("APP_URL", "https://example.com")]),
        (
            "api_key",
            vec![Do(|it| it.dodo.fail(|call| call.route.contains("/refunds").then_some(403)))],
            vec![Do(|it| it.dodo.recover())],
        ),
        ("endpoint_events", vec![few_events], vec![Run("setup --url https://example.com")]),
        (
            "unknown_products",
            vec![Sql("update plans set product_id = 'pdt_typo' where tier = 'pro'")],
            vec![Sql("update plans set product_id = 'pdt_pro' where tier = 'pro'")],
        ),
        (
            "archived_products",
            vec![Do(|it| it.edit_product("pdt_pro", |product| product["archived"] = json!(true)))],
            vec![Sql("update plans set on_sale = false where tier = 'pro'")],
        ),
        (
            "recurring_packs",
            vec![Sql("insert into packs values ('pdt_pro', 'images', 10)")],
            vec![Sql("delete from packs")],
        ),
        ("one_cycle_products", vec![one_cycle], vec![longer]),
    ])
    .await;
}

#[tokio::test]
async fn it_notices_that_webhooks_are_not_arriving_until_one_does() {
    let mut scene = Scene::start().await;
    let is_found = async |scene: &Scene, registered: i64| {
        scene.dodo.put(
            "webhooks",
            json!({"id": "ep", "url": "https://example.com", "secret": SECRET, "created_at": at(registered)}),
        );
        scene.warns_of("webhooks_missing").await
    };
    for (who, bought, expected) in [("fresh", -HOUR, false), ("old", -2 * DAY, true)] {
        scene.take(vec![AtDodo(active(who).with(json!({"created_at": at(bought)}))), Run("sync")]).await;
        assert_eq!([is_found(&scene, -3 * DAY).await, is_found(&scene, -DAY).await], [expected, false]);
    }
    scene.take(vec![Deliver(active("another"))]).await;
    assert!(!is_found(&scene, -3 * DAY).await);
}
