//! How `<billing-plans>` looks, with a plain catalog and an awkward one.

use serde_json::json;

use crate::{
    elements::open_app,
    support::{service::send, until},
    visit::Visit,
};

const AWKWARD: &str = r#"
    delete from plans; delete from packs;
    update tiers set title = 'Kostenloser Einstieg', features = '{"workspaces": 1, "bulkPosts": 10}' where name = 'hobby';
    update tiers set title = 'Selbstständige', features = '{"customSSO": true, "entries": 1, "seats": -1}' where name = 'paid';
    update tiers set title = 'Geschäftskundenpaket', badge = 'Am beliebtesten', description = 'Für wachsende Dienstleistungsunternehmen mit mehreren Standorten.',
      highlights = '{Unbegrenzte Arbeitsbereiche, Datenschutzfolgenabschätzung inklusive, Bevorzugter Kundendienst}' where name = 'pro';
    insert into tiers (name, rank, title) values ('top', 4, 'Großunternehmenslösung'), ('sixth', 5, 'Konzern');
    update tiers set is_listed = false where name = 'sixth';
    insert into plans (product_id, tier) select name || cycle, name from tiers, unnest('{_month, _year}'::text[]) cycle where rank > 0;
    insert into plans (product_id, tier, valid_for) values ('life', 'pro', null), ('pass', 'paid', '30 days');
    insert into packs (product_id, meter, amount) values ('small', 'generations', 100), ('large', 'generations', 50000), ('life', 'generations', 5);
    insert into packs values ('medium', 'generations', 1000, '90 days');"#;

pub async fn until_priced(visit: &Visit) {
    until("the prices are in", async || {
        !send(visit.dev.get("/plans")).await.ok().to_string().contains(r#""price":null"#)
    })
    .await;
}

pub async fn with_yearly_plans() -> Visit {
    let yearly = |id, price| json!({"product_id": id, "price": price, "interval": "year"});
    let visit = Visit::start(&[], json!([yearly("pdt_pro_yearly", 19_000), yearly("pdt_team_yearly", 49_000)])).await;
    visit.sql("insert into plans values ('pdt_pro_yearly', 'pro'), ('pdt_team_yearly', 'team')").await;
    until_priced(&visit).await;
    visit
}

async fn assert_steady(visit: &Visit, name: &str) {
    let places = "return all('.grid .card, .action, ul').map((it) => it.getBoundingClientRect()).map((it) => [it.x, it.y + scrollY, it.width, it.height].map(Math.round))";
    let is_cut = "return all('.price > span, .grid .card').some((it) => it.scrollWidth > it.clientWidth + 1)";
    for width in [390, 768, 1200] {
        visit.resize(width).await;
        let mut seen = Vec::new();
        for cycle in ["month", "year"] {
            visit.run(&format!("all('#{cycle}')[0]?.click()")).await;
            seen.push(visit.run(places).await);
            assert_eq!(visit.run(is_cut).await, false, "{name} at {width}");
        }
        assert_eq!(seen[0], seen[1], "{name} at {width}");
        let widths = Vec::from_iter(
            visit
                .run("return all('.grid .card').map((it) => it.offsetWidth)")
                .await
                .as_array()
                .unwrap()
                .iter()
                .map(|it| it.as_i64().unwrap()),
        );
        assert!(
            widths.iter().all(|it| (it - widths[0]).abs() <= 1 && (200..=400).contains(it)),
            "{name} at {width}: {widths:?}"
        );
        visit.inspect(&format!("{name}-{width}")).await;
    }
}

#[tokio::test]
async fn a_plain_catalog_sells_in_light_and_dark() {
    let visit = with_yearly_plans().await;
    open_app(&visit, json!({})).await;
    visit.run("signIn(null); all('billing-account')[0].remove()").await;
    visit.settle().await;
    for scheme in ["light", "dark"] {
        visit.prefer(scheme).await;
        assert_steady(&visit, &format!("plain-{scheme}")).await;
    }
    assert_eq!(
        [visit.text(".featured .ribbon").await, visit.text(".featured .price").await],
        ["Most popular", "$15.83 / month"]
    );

    visit.sql("insert into plans values ('pdt_unpriced', 'paid'); insert into products (product_id, fetched_at) values ('pdt_unpriced', 'infinity') on conflict do nothing").await;
    visit.run("return billing.reload()").await;
    assert_eq!(visit.texts(".grid .card").await.len(), 3);
}

#[tokio::test]
async fn one_to_six_awkward_cards_lay_out_and_never_move() {
    let yen = |id: String, price: u32, interval: Option<&str>| json!({"product_id": id, "price": price, "currency": "JPY", "interval": interval, "name": format!("Paket {id}")});
    let plans = [("paid", 980), ("pro", 4980), ("team", 19_800), ("top", 198_000), ("sixth", 500_000)]
        .into_iter()
        .flat_map(|(tier, price)| {
            [yen(format!("{tier}_month"), price, Some("month")), yen(format!("{tier}_year"), price * 10, Some("year"))]
        });
    let once = [("life", 148_000), ("pass", 1280), ("small", 500), ("medium", 3000), ("large", 98_000)]
        .map(|(id, price)| yen(id.into(), price, None));
    let visit = Visit::start(&[], plans.chain(once).collect()).await;
    visit.sql(AWKWARD).await;
    until_priced(&visit).await;
    open_app(&visit, json!({})).await;
    visit.run("all('billing-account')[0].remove()").await;

    let lines = visit.texts("li").await;
    for line in ["1 workspace", "10 bulk posts", "Custom SSO", "1 entry", "Unlimited seats", "Bevorzugter Kundendienst"]
    {
        assert!(lines.contains(&line.into()), "{line}: {lines:?}");
    }
    assert_eq!([visit.texts(".packs .card").await.len(), visit.texts("#offer-life").await.len()], [3, 1]);
    for count in 1..=6 {
        visit.sql(&format!("update tiers set is_listed = rank < {count}")).await;
        visit.run("return billing.reload()").await;
        assert_eq!(visit.texts(".grid .card").await.len(), count);
        assert_steady(&visit, &format!("awkward-{count}")).await;
    }
}
