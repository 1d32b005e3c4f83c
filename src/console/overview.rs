//! `/`: the morning look.

use std::{cmp::Reverse, collections::BTreeMap};

use chrono::{Days, NaiveDate};
use maud::{Markup, html};
use poem::{Response, handler, web::Query};
use serde::Deserialize;

use super::{
    State, attention, chart,
    layout::{self, encoded},
    parts::{Visit, as_of, reloading_if},
    words::{self, money, number},
};
use crate::store::console::{Money, News, Revenue, Tiers};

const SPANS: [u32; 3] = [30, 90, 365];

#[derive(Deserialize)]
pub struct Choice {
    days: Option<u32>,
    currency: Option<String>,
}

#[handler]
pub async fn page(console: State<'_>, Query(choice): Query<Choice>) -> poem::Result<Response> {
    let span = choice.days.filter(|days| SPANS.contains(days)).unwrap_or(30);
    let visit = Visit::begin(&console).await?;
    let (tiers, revenue, news, concerns, findings) =
        tokio::join!(visit.tiers(), visit.revenue(span.max(60)), visit.news(), visit.attention(), visit.findings());
    let usual = tiers.value().and_then(|it| it.mrr.first()?.currency.clone()).unwrap_or("USD".into());
    let content = html! {
        div.heading {
            h1 { "Overview" }
            p.summary aria-busy=[(concerns.is_loading() || findings.is_loading()).then_some("true")] {
                @if let Some(age) = concerns.age().max(findings.age()) { span.note { (as_of(age)) } " " }
                @match attention::count(&concerns, &findings) {
                    Some((0, true)) => { a.pill.good href="/attention" { "Nothing needs attention" } }
                    Some((1, true)) => { a.pill.warn href="/attention" { "1 thing needs attention" } }
                    Some((count @ 1.., is_all)) => { a.pill.warn href="/attention" { @if !is_all { "At least " } (number(count)) " things need attention" } }
                    _ => { a.pill href="/attention" { "See what needs attention" } }
                }
            }
        }
        div.figures {
            section.card { h2 { "MRR" } (tiers.show(|it| html! { (large(&it.mrr, &usual)) p.note { "Before tax, without past-due subscriptions" } })) }
            section.card { h2 { "Payers" } (tiers.show(|it| html! {
                p.large { (number(it.payers)) }
                p.note { (number(it.tiers.iter().map(|tier| tier.trials).sum::<i64>())) " more on trial" }
            })) }
            section.card { h2 { "Net revenue today" } (revenue.show(|it| html! { (large(&net(it, 0..1), &usual)) p.note { "Since midnight, UTC" } })) }
            section.card { h2 { "Net revenue, 30 days" } (revenue.show(|it| last_30_days(it, &usual))) }
        }
        section.card {
            div.heading {
                h2 { "Net revenue by day" }
                nav.tabs aria-label="Time span" { @for days in SPANS {
                    a href={ "/?days=" (days) @if let Some(currency) = &choice.currency { "&currency=" (encoded(currency)) } } aria-current=[(days == span).then_some("true")] { (days) " days" }
                } }
            }
            (revenue.show(|it| by_day(it, span, choice.currency.as_deref())))
        }
        div.columns {
            section.card { h2 { "Tiers" } (tiers.show(tier_table)) }
            section.card { h2 { "Latest" } (news.show(latest)) }
        }
    };
    let loading =
        [tiers.is_loading(), revenue.is_loading(), news.is_loading(), concerns.is_loading(), findings.is_loading()];
    Ok(reloading_if(loading.contains(&true), console.page("/", "Overview", content)))
}

/// For each currency, over these days ago. Amounts cannot be compared, so the one with sales on the most days is first.
fn net(revenue: &Revenue, days_ago: std::ops::Range<i64>) -> Vec<Money> {
    let mut sums = BTreeMap::new();
    for day in revenue.days.iter().filter(|it| days_ago.contains(&(revenue.today - it.day).num_days().max(0))) {
        *sums.entry(day.currency.clone()).or_default() += day.net;
    }
    let mut sums = Vec::from_iter(sums.into_iter().map(|(currency, amount)| Money { currency, amount }));
    sums.sort_by_cached_key(|sum| Reverse(revenue.days.iter().filter(|it| it.currency == sum.currency).count()));
    sums
}

fn large(sums: &[Money], usual: &str) -> Markup {
    html! {
        @if sums.is_empty() { p.large { (money(0, Some(usual))) } }
        @for sum in sums { p.large { (money(sum.amount, sum.currency.as_deref())) } }
    }
}

fn last_30_days(revenue: &Revenue, usual: &str) -> Markup {
    let (now, before) = (net(revenue, 0..30), net(revenue, 30..60));
    let change = match (&now[..], &before[..]) {
        ([now], [before]) if now.currency == before.currency && before.amount > 0 => {
            Some((now.amount as f64 / before.amount as f64 - 1.0) * 100.0)
        }
        _ => None,
    };
    html! {
        (large(&now, usual))
        p.note {
            @if let Some(change) = change { span.badge.(if change < 0.0 { "bad" } else { "good" }) { (format!("{change:+.0}%")) } " " }
            @if before.is_empty() { "Nothing" } @else { (words::sums(&before)) } " in the 30 days before"
        }
    }
}

fn by_day(revenue: &Revenue, span: u32, chosen: Option<&str>) -> Markup {
    let totals = net(revenue, 0..span.into());
    let Some(total) = totals.iter().find(|it| it.currency.as_deref() == chosen).or(totals.first()) else {
        return html! { p.empty { "No payments in these " (span) " days. If you sold before, " code { "dodo-supabase sync" } " imports it. To see the console with made-up data, run " code { "dodo-supabase dev --sample" } "." } };
    };
    let known: BTreeMap<NaiveDate, i128> =
        revenue.days.iter().filter(|it| it.currency == total.currency).map(|it| (it.day, it.net)).collect();
    let days = Vec::from_iter(
        (0..span)
            .rev()
            .map(|ago| revenue.today - Days::new(ago.into()))
            .map(|day| (day, known.get(&day).copied().unwrap_or(0))),
    );
    html! {
        @if totals.len() > 1 {
            nav.tabs aria-label="Currency" { @for currency in totals.iter().filter_map(|it| it.currency.as_deref()) {
                a href={ "/?days=" (span) "&currency=" (encoded(currency)) } aria-current=[(Some(currency) == total.currency.as_deref()).then_some("true")] { (currency) }
            } }
        }
        (chart::bars(&days, total.currency.as_deref().unwrap_or_default()))
        p.note { b { (money(total.amount, total.currency.as_deref())) } " in " (span) " days, after tax, refunds and chargebacks, and before Dodo's fees. Days are in UTC." }
        @if revenue.lacking_tax > 0 {
            p.notice.warn {
                (number(revenue.lacking_tax)) (if revenue.lacking_tax == 1 { " payment lacks its" } else { " payments lack their" })
                " tax, so these figures may be too high. Run " code { "dodo-supabase sync" } " to fetch it."
            }
        }
    }
}

fn tier_table(figures: &Tiers) -> Markup {
    html! {
        @if figures.tiers.is_empty() {
            p.empty { "No product is mapped to a tier yet. " code { "dodo-supabase setup" } " does that." }
        } @else {
            table {
                thead { tr { th scope="col" { "Tier" } @for name in ["Payers", "Trials", "MRR"] { th.number scope="col" { (name) } } } }
                tbody { @for tier in &figures.tiers { tr {
                    td { a href={ "/users?tier=" (encoded(&tier.name)) } { (words::title(&tier.name)) } }
                    td.number { (number(tier.payers)) }
                    td.number { (number(tier.trials)) }
                    td.number { @if tier.mrr.is_empty() { "–" } @for sum in &tier.mrr { div { (money(sum.amount, sum.currency.as_deref())) } } }
                } } }
            }
        }
        p.note { "Payers have a subscription, a pass or a plan for life. Our MRR leaves out past-due subscriptions, which Stripe counts. For MRR history, cohorts and refunds, see " (layout::dodo_dashboard()) "." }
    }
}

fn latest(news: &News) -> Markup {
    html! {
        @if news.moments.is_empty() { p.empty { "New payers, upgrades and cancels will show up here." } } @else {
            ul.timeline { @for moment in &news.moments {
                @let (text, tone) = words::moment(moment);
                li.(tone) { div { (layout::user_link(&news.people, &moment.user_id)) div.note { (text) } } (layout::time(moment.at)) }
            } }
        }
    }
}
