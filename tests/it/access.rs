//! Who has which tier, as the API, `has_tier` and the token hook all see it.

use reqwest::Method;

use crate::{prelude::*, support::stack::postgres::SUPERUSER};

async fn has_tier(project: &Project, user: Option<&str>, tier: &str) -> Value {
    let request = project.rest(Method::POST, "/rpc/has_tier", user).json(&json!({"tier": tier}));
    request.send().await.unwrap().json().await.unwrap()
}

#[tokio::test]
async fn the_reply_has_the_documented_shape() {
    let project = Project::start().await;
    let free = json!({"user_id": "a", "tier": "hobby", "active": false, "features": {}, "subscription": null, "access_ends_at": null, "seats": null});
    assert_eq!(project.account("a").await, free);

    project.apply([Event::subscription("active", "a").by("a").with(json!({"trial_period_days": 14}))]).await;
    let reply = project.get("/me/subscription", "a").await;
    assert_eq!(reply.headers["cache-control"], "no-store");
    let expected = json!({
        "user_id": "a", "tier": "pro", "active": true, "features": {"projects": 50}, "access_ends_at": null, "seats": null,
        "subscription": {
            "subscription_id": "sub_a", "status": "active", "product_id": "pdt_pro", "quantity": 1,
            "currency": "EUR", "recurring_pre_tax_amount": 1500,
            "payment_frequency_interval": "month", "payment_frequency_count": 1,
            "created_at": at(-40 * DAY), "previous_billing_date": at(-10 * DAY), "next_billing_date": at(20 * DAY),
            "cancel_at_next_billing_date": false, "cancelled_at": null,
            "will_renew": true, "needs_payment": false, "trial_ends_at": at(-26 * DAY), "access_ends_at": null,
            "scheduled_change": null, "has_payment_method": null, "on_demand": false, "actions": null, "owed_change": null,
        },
    });
    assert_eq!(reply.ok(), expected);
}

#[tokio::test]
async fn each_status_on_both_sides_of_its_deadline() {
    let project = Project::start().await;
    let ending = |seconds| json!({"cancel_at_next_billing_date": true, "next_billing_date": at(seconds)});
    // The status, when, other fields; then whether it grants, whether it is shown, and when access ends.
    let cases = [
        ("active", -HOUR, json!({}), true, true, None),
        ("active", -HOUR, json!({"next_billing_date": at(-9 * DAY)}), true, true, None),
        ("active", -HOUR, ending(DAY), true, true, Some(DAY)),
        ("active", -HOUR, json!({"expires_at": at(20 * DAY + 20)}), true, true, Some(20 * DAY + 20)),
        ("active", -HOUR, json!({"expires_at": at(-20), "next_billing_date": at(-1)}), false, true, Some(-20)),
        ("active", -HOUR, json!({"expires_at": at(-10 * DAY)}), true, true, None),
        ("past_due", -HOUR, json!({"past_due_ends_at": at(HOUR)}), true, true, Some(HOUR)),
        ("past_due", -HOUR, json!({"past_due_ends_at": at(-1)}), false, true, Some(-1)),
        ("active", -DAY, ending(-12 * HOUR), false, true, Some(-12 * HOUR)),
        ("past_due", -HOUR, json!({}), true, true, Some(30 * DAY - HOUR)),
        ("past_due", -HOUR, json!({"next_billing_date": at(-60 * DAY)}), false, true, Some(-30 * DAY)),
        ("on_hold", -HOUR, json!({"paused_at": at(-DAY)}), false, true, None),
        ("on_hold", -3 * DAY + HOUR, json!({}), true, true, Some(HOUR)),
        ("on_hold", -3 * DAY - 1, json!({}), false, true, Some(-1)),
        ("cancelled", -HOUR, ending(HOUR), true, true, Some(HOUR)),
        ("cancelled", -HOUR, ending(-1), false, false, None),
        ("cancelled", -HOUR, json!({}), false, false, None),
        ("paused", -HOUR, json!({}), false, true, None),
        ("pending", -HOUR, json!({}), false, false, None),
        ("failed", -HOUR, json!({}), false, false, None),
        ("expired", -HOUR, ending(HOUR), false, false, None),
        ("never_seen", -HOUR, json!({}), false, false, None),
    ];
    for (n, (status, when, fields, grants, is_shown, ends)) in cases.into_iter().enumerate() {
        let who = format!("case{n}");
        project.apply([Event::subscription(status, &who).by(&who).at(when).with(fields)]).await;

        let account = project.account(&who).await;
        let subscription = &account["subscription"];
        assert_eq!(account["tier"], if grants { "pro" } else { "hobby" }, "{who}");
        assert_eq!((&account["active"], subscription.is_object()), (&json!(grants), is_shown), "{who}");
        assert_eq!(subscription["access_ends_at"], json!(ends.map(at)), "{who}");
        assert_eq!(subscription["needs_payment"] == true, matches!(status, "past_due" | "on_hold"), "{who}");
        assert_eq!(subscription["will_renew"] == true, status == "active" && ends.is_none(), "{who}");
        assert_eq!(has_tier(&project, Some(&who), "pro").await, grants, "{who}");
    }
}

#[tokio::test]
async fn the_settings_row_takes_effect_at_once() {
    let project = Project::start().await;
    project
        .apply([Event::subscription("on_hold", "a").by("a").at(-DAY).with(json!({"product_id": "pdt_unmapped"}))])
        .await;
    for (change, tier) in [
        ("id = true", "paid"),
        ("unmapped_tier = 'team'", "team"),
        ("on_hold_grace = '1 hour'", "hobby"),
        ("free_tier = 'paid'", "paid"),
    ] {
        project.db.run(&format!("update billing_settings set {change}")).await;
        assert_eq!(project.tier("a").await, tier);
    }
}

#[tokio::test]
async fn with_no_unmapped_tier_another_apps_subscription_is_stored_and_no_more() {
    let project = Project::start().await;
    let foreign = |name, id| Event::subscription(name, id).by("a").with(json!({"product_id": "pdt_other_app"}));
    project.apply([foreign("active", "x"), foreign("active", "y"), foreign("on_hold", "y").at(-1)]).await;
    project.db.run("update billing_settings set unmapped_tier = null").await;

    let account = project.account("a").await;
    assert_eq!(json!([account["tier"], account["subscription"]]), json!(["hobby", null]));
    assert_eq!(project.get("/me/subscriptions", "a").await.ok()["items"], json!([]));
    assert_eq!(project.db.current_subscription("a").await, Value::Null);
    assert_eq!(project.db.count("subscriptions where user_id = 'a'").await, 2);

    project.apply([Event::subscription("paused", "a").by("a")]).await;
    assert_eq!(project.db.current_subscription("a").await, "sub_a");
}

#[tokio::test]
async fn a_lifetime_purchase_lasts_until_it_is_taken_back() {
    let project = Project::start().await;
    let part = |who: &str, id: &str, amount: i64| {
        Event::refund("succeeded", who).with(json!({"refund_id": id, "is_partial": true, "amount": amount}))
    };
    for (who, later, tier) in [
        ("kept", vec![], "team"),
        ("refunded", vec![Event::refund("succeeded", "refunded")], "hobby"),
        ("refund_failed", vec![Event::refund("failed", "refund_failed")], "team"),
        ("part", vec![part("part", "ref_1", 800)], "team"),
        ("parts", vec![part("parts", "ref_2", 800), part("parts", "ref_3", 1000)], "hobby"),
        ("rupees", vec![part("rupees", "ref_4", 40_000).with(json!({"currency": "INR"}))], "team"),
        ("all_rupees", vec![Event::refund("succeeded", "all_rupees").with(json!({"currency": "INR"}))], "hobby"),
        ("vast", ["ref_5", "ref_6"].map(|id| part("vast", id, 5_000_000_000_000_000_000)).into(), "hobby"),
        ("expired", vec![Event::dispute("expired", "expired")], "hobby"),
        ("opened", vec![Event::dispute("opened", "opened")], "team"),
        ("won", vec![Event::dispute("won", "won")], "team"),
        ("lost", vec![Event::dispute("lost", "lost")], "hobby"),
        ("accepted", vec![Event::dispute("accepted", "accepted")], "hobby"),
    ] {
        project.apply(later.into_iter().chain([Event::purchase("pdt_team", who).by(who)])).await;
        let account = project.account(who).await;
        assert_eq!((&account["tier"], &account["active"]), (&json!(tier), &json!(tier == "team")), "{who}");
        assert_eq!(account["subscription"], Value::Null);
    }
}

#[tokio::test]
async fn in_one_query_each_user_gets_their_highest_purchase_of_either_kind() {
    let project = Project::start().await;
    let lifetime = |user: &str, product: &str| Event::purchase(product, &format!("{user}_{product}")).by(user);
    let subscription =
        |user, product| Event::subscription("active", user).with(json!({"product_id": product})).by(user);
    project.apply([lifetime("a", "pdt_team"), lifetime("a", "pdt_pro"), lifetime("b", "pdt_pro")]).await;
    project.apply([lifetime("c", "pdt_pro"), subscription("c", "pdt_team")]).await;
    project.apply([lifetime("d", "pdt_team"), subscription("d", "pdt_pro")]).await;

    let tiers = project.db.column("select tier from billing_access('{a,b,c,d,e}') order by user_id").await;
    assert_eq!(tiers, json!(["team", "pro", "team", "team", "hobby"]));
}

#[tokio::test]
async fn other_payments_grant_nothing() {
    let project = Project::start().await;
    let purchase = |who, fields| Event::purchase("pdt_team", who).by("a").with(fields);
    project
        .apply([
            Event::purchase("pdt_ebook", "unmapped").by("a"),
            purchase("failed", json!({"status": "failed"})),
            purchase("renewal", json!({"subscription_id": "sub_1"})),
            purchase("several", json!({"subscription_ids": ["sub_1", "sub_2"]})),
            purchase("odd", json!({"product_cart": "pdt_team"})),
        ])
        .await;
    assert_eq!(project.tier("a").await, "hobby");
}

#[tokio::test]
async fn has_tier_gates_the_apps_own_rows_by_rank() {
    let project = Project::start().await;
    project
        .apply([Event::subscription("active", "pro").by("pro"), Event::purchase("pdt_team", "team").by("team")])
        .await;
    let reports = "create table reports as select 1 as id; alter table reports enable row level security;
        create policy paying on reports for select using ((select public.has_tier('pro'))); notify pgrst, 'reload schema'";
    project.db.run(reports).await;

    for (user, rows) in [(None, 0), (Some("free"), 0), (Some("pro"), 1), (Some("team"), 1)] {
        let found: Vec<Value> = project.rest(Method::GET, "/reports", user).send().await.unwrap().json().await.unwrap();
        assert_eq!(found.len(), rows, "{user:?}");
    }
    for (user, tier, expected) in [
        (Some("pro"), "team", false),
        (Some("free"), "hobby", true),
        (Some("team"), "typo", false),
        (None, "hobby", false),
    ] {
        assert_eq!(has_tier(&project, user, tier).await, expected, "{user:?} {tier}");
    }
}

#[tokio::test]
async fn the_token_hook_adds_the_tier_and_never_fails() {
    let project = Project::start().await;
    project.apply([Event::subscription("active", "a").by("a")]).await;
    let auth = project.db.connect(SUPERUSER).await;
    auth.batch_execute("set role supabase_auth_admin").await.unwrap();
    let hook = async |event: &Value| {
        let row = auth
            .query_one("select dodo_internal.custom_access_token_hook($1::text::jsonb)::text", &[&event.to_string()])
            .await;
        serde_json::from_str::<Value>(row.unwrap().get(0)).unwrap()
    };

    let event = json!({"user_id": "a", "claims": {"sub": "a", "role": "authenticated"}});
    assert_eq!(hook(&event).await["claims"], json!({"sub": "a", "role": "authenticated", "tier": "pro"}));
    assert_eq!(hook(&json!("nonsense")).await, "nonsense");
    project.db.run("begin; lock table subscriptions").await;
    assert_eq!(hook(&event).await, event);
    project.db.run("drop table tiers cascade; commit").await;
    assert_eq!(hook(&event).await, event);
}

#[tokio::test]
async fn recurring_revenue_is_per_currency_and_month() {
    let project = Project::start().await;
    let priced = |who, amount: i64, count: i64, interval: &str| {
        let fields = json!({"recurring_pre_tax_amount": amount, "payment_frequency_count": count, "payment_frequency_interval": interval});
        Event::subscription("active", who).with(fields)
    };
    project
        .apply([
            priced("monthly", 1000, 1, "Month"),
            priced("quarterly", 600, 3, "Month"),
            priced("yearly", 360, 1, "Year"),
            priced("weekly", 1200, 2, "Week").with(json!({"currency": "USD"})),
            priced("daily", 12, 1, "Day").with(json!({"currency": "USD"})),
            priced("trial", 5, 1, "Month").with(json!({"trial_period_days": 60})),
            Event::subscription("cancelled", "gone"),
            priced("taxed", 1800, 1, "Month").with(json!({"currency": "VND", "tax_inclusive": true})),
            Event::payment("succeeded", "taxed"),
            Event::payment("succeeded", "monthly"),
        ])
        .await;
    let expected = json!([{"currency": "EUR", "subscriptions": 3, "mrr": 1230}, {"currency": "USD", "subscriptions": 2, "mrr": 2965},
        {"currency": "VND", "subscriptions": 1, "mrr": 1500}]);
    assert_eq!(project.db.rows("select * from monthly_recurring_revenue order by currency").await, expected);
}

#[tokio::test]
async fn the_caller_may_be_set_as_a_pgtap_test_sets_it() {
    let project = Project::start().await;
    project.apply(["a", "b"].map(|who| Event::subscription("active", who).by(who))).await;
    project.db.run("set role authenticated; set request.jwt.claim.sub = 'a'").await;
    let seen = project.db.row("select has_tier('pro'), subscription_id from subscriptions").await;
    assert_eq!(seen, json!({"has_tier": true, "subscription_id": "sub_a"}));
}
