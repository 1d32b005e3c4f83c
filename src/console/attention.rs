//! `/attention`: what the operator may want to act on.

use chrono::Utc;
use maud::{Markup, html};
use poem::{Response, handler, web::Query};

use super::{
    State,
    actions::Done,
    layout::{self, at_dodo, button_form, encoded},
    parts::{Part, Visit, reloading_if},
    words::{self, money, number},
};
use crate::{
    operator::doctor::{Finding, Level},
    store::{
        console::{Attention, Concern},
        health::Person,
    },
};

/// Each kind, with its heading, what its sum means, what its date means, and advice.
const KINDS: [(&str, &str, &str, &str, &str); 7] = [
    (
        "failing",
        "Failing payments",
        "at risk",
        "Access until",
        "The user can add a new card on your account page. Dodo retries these only if you have turned on payment retries in its dashboard.",
    ),
    ("disputes", "Open disputes", "disputed", "Opened", "Answer each in Dodo's dashboard before its deadline."),
    (
        "unowned",
        "Purchases with no owner",
        "",
        "Bought",
        "Someone has paid and gets nothing. Link the customer to their user.",
    ),
    (
        "events",
        "Failed events",
        "",
        "Received",
        "These webhooks are saved, but could not be applied. Fix the cause, then replay them.",
    ),
    ("notices", "Notices that were given up", "", "Created", "Your app did not accept these for three days."),
    ("trials", "Trials that end this week", "due", "Ends", ""),
    ("cancels", "Cancels that take effect this week", "leaving", "Ends", ""),
];
/// These findings of `doctor` have a section of their own.
const LISTED_ALREADY: [&str; 3] = ["failed_events", "unowned_purchases", "given_up_notices"];

fn troubles(findings: &[Finding]) -> impl Iterator<Item = &Finding> {
    findings.iter().filter(|finding| finding.level != Level::Ok && !LISTED_ALREADY.contains(&finding.check.as_str()))
}

/// How many things there are, and whether `doctor`'s are among them.
pub fn count(concerns: &Part<Attention>, findings: &Part<Vec<Finding>>) -> Option<(i64, bool)> {
    let listed: i64 = concerns.value()?.kinds.values().map(|kind| kind.count).sum();
    Some(findings.value().map_or((listed, false), |findings| (listed + troubles(findings).count() as i64, true)))
}

#[handler]
pub async fn page(console: State<'_>, Query(done): Query<Done>) -> poem::Result<Response> {
    let visit = Visit::begin(&console).await?;
    let (concerns, findings) = tokio::join!(visit.attention(), visit.findings());
    let content = html! {
        (console.outcomes.notice(&done))
        h1 { "Attention" }
        (concerns.show(sections))
        section.card { h2 { "Health checks" } p.note { "These are the checks of " code { "dodo-supabase doctor" } "." } (findings.show(|findings| doctor(findings))) }
    };
    Ok(reloading_if(concerns.is_loading() || findings.is_loading(), console.page("/attention", "Attention", content)))
}

fn sections(attention: &Attention) -> Markup {
    html! {
        @if attention.kinds.is_empty() {
            section.card aria-label="All is well" { p.empty { "No payment is failing or disputed, every purchase has an owner, and nothing ends this week." } }
        }
        @for (kind, heading, sum, date, advice) in KINDS { @if let Some(concerns) = attention.kinds.get(kind) {
            section.card id=(kind) {
                div.heading {
                    h2 { (heading) " " span.badge { (number(concerns.count)) } }
                    @if !sum.is_empty() && !concerns.totals.is_empty() { p { b { (words::sums(&concerns.totals)) } " " (sum) } }
                }
                @if !advice.is_empty() { p.note { (advice) } }
                @for concern in &concerns.items { (item(kind, date, concern, &attention.people)) }
                @if concerns.count > concerns.items.len() as i64 { p.note { "These are the " (concerns.items.len()) " nearest to today." } }
                @if kind == "notices" && concerns.count > 1 { (button_form("/actions/resend", &[], "Resend all")) }
            }
        } }
    }
}

fn item(kind: &str, date: &str, concern: &Concern, people: &[Person]) -> Markup {
    let (customer, detail) =
        (concern.customer_id.as_deref().unwrap_or_default(), concern.detail.as_deref().unwrap_or_default());
    html! {
        div.item {
            div {
                p {
                    @match &concern.user_id {
                        Some(user_id) => (layout::user_link(people, user_id)),
                        None if concern.email.is_none() && kind != "unowned" => "Nobody known",
                        None => a.person href={ "/users?q=" (encoded(customer)) } { (concern.email.as_deref().unwrap_or(customer)) },
                    }
                    @if let Some(amount) = concern.amount { " · " (money(amount, concern.currency.as_deref())) }
                    @if !detail.is_empty() { " · " @if matches!(kind, "events" | "notices") { (detail) } @else { (words::title(detail)) } }
                }
                p.note { @if concern.at.is_some() { (if kind == "failing" && concern.at < Some(Utc::now()) { "Access ended" } else { date }) " " (layout::time(concern.at)) " · " } (at_dodo(&concern.id)) }
            }
            @match kind {
                "unowned" => span.filters {
                    a.button.small href={ "/link?customer_id=" (encoded(customer)) } { "Link…" }
                    a.button.small href={ "/move?purchase_id=" (encoded(&concern.id)) } { "Move…" }
                },
                "events" => (button_form("/actions/replay", &[("id", &concern.id)], "Replay")),
                "notices" => (button_form("/actions/resend", &[("id", &concern.id)], "Resend")),
                _ => {}
            }
        }
    }
}

fn doctor(findings: &[Finding]) -> Markup {
    html! {
        @if troubles(findings).next().is_none() { p.empty { "The settings, the database and the endpoint are in order." } }
        @for finding in troubles(findings) {
            div.item { div {
                p { @if finding.level == Level::Error { span.badge.bad { "Error" } } @else { span.badge.warn { "Warning" } } " " (finding.message) }
                @if !finding.people.is_empty() {
                    p { @for (place, person) in finding.people.iter().enumerate() { @if place > 0 { ", " } (layout::user_link(&finding.people, &person.user_id)) } }
                }
                p.note { @for (place, words) in finding.remedy.iter().flat_map(|it| it.split('`')).enumerate() { @if place % 2 == 1 { code { (words) } } @else { (words) } } }
            } }
        }
    }
}
