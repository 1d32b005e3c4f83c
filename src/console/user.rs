//! `/users/{id}`: what a user has and why, and what support can do about it.

use std::collections::BTreeSet;

use chrono::{DateTime, Utc};
use maud::{Markup, html};
use poem::{
    IntoResponse, Response, handler,
    web::{Path, Query, Redirect},
};
use serde_json::Value;

use super::{
    State,
    actions::Done,
    layout::{self, at_dodo, button_form, encoded, form, unavailable, user_path},
    users,
    words::{self, number, title},
};
use crate::{auth::TEAM_PREFIX, operator::explain::explain, store::console::UserPage};

#[handler]
pub async fn page(console: State<'_>, Path(id): Path<String>, Query(done): Query<Done>) -> poem::Result<Response> {
    let store = &console.project.store;
    let (facts, details) = tokio::try_join!(explain(store, &id), store.user_page(&id)).map_err(unavailable)?;
    // The id may be an address or one of Dodo's, which lead to someone else.
    let own = rows(&facts["users"]).find(|user| user["user_id"] == id);
    if own.is_none() && rows(&facts["users"]).next().is_some() || !details.is_known && id.contains('@') {
        return Ok(Redirect::see_other(format!("/users?q={}", encoded(&id))).into_response());
    }
    let (name, path) = (details.person.label.as_deref().unwrap_or(&id), user_path(&id));
    let theirs = |list: &str| Vec::from_iter(rows(&facts[list]).filter(|row| row["user_id"] == id));
    let content = html! {
        (console.outcomes.notice(&done))
        div.heading {
            div { h1 { (name) } p.note { (if id.starts_with(TEAM_PREFIX) { "Team " } else { "User " }) code { (id) } } }
            p.summary { b { (title(&details.user.tier)) } (users::status_of(&details.user)) span.note { (users::next_date(&details.user)) } }
        }
        @match own.map(|user| &user["erasure"]) {
            None => p.notice.warn { "Nothing here names this user, so they have the free tier. Check the id, or " a href={ "/users?q=" (encoded(&id)) } { "search for it" } "." },
            Some(Value::String(state)) => p.notice.warn { "The erasure of this user is " (state) "." },
            Some(_) => {}
        }
        @if theirs("grants").iter().any(|grant| grant["counts"] == true && grant["tier"] == details.user.tier) {
            p.notice { "A grant gives them " b { (title(&details.user.tier)) } ", whatever becomes of their purchases." }
        }
        div.columns.wide {
            div.stack {
                section.card { h2 { "Purchases, and why they count" } (purchases(&facts, &id)) }
                section.card { h2 { "Timeline" } (timeline(&details)) }
            }
            div.stack {
                @if id.starts_with(TEAM_PREFIX) { section.card { h2 { "Members" } (members(&facts)) } }
                section.card { h2 { "Grants" } (grants(&theirs("grants"), &details, &path)) }
                section.card { h2 { "Usage" } (usage(&theirs("usage"), &details, &path)) }
                section.card { h2 { "At Dodo" } (customers(&facts, own.and_then(|user| user["customer_id"].as_str()), &id)) }
            }
        }
    };
    Ok(console.page("/users", name, content))
}

pub fn rows(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

fn time(value: &Value) -> Markup {
    layout::time(text(value).parse().ok())
}

fn purchases(facts: &Value, id: &str) -> Markup {
    html! {
        @if rows(&facts["purchases"]).next().is_none() {
            p.empty { "No purchases. If they say that they paid, search for the e-mail address on their receipt." }
        }
        @for purchase in rows(&facts["purchases"]).take(50) {
            @let is_theirs = purchase["user_id"] == id;
            div.item {
                div {
                    p {
                        b { (purchase["tier"].as_str().map_or(purchase["product_name"].as_str().unwrap_or(text(&purchase["product_id"])).into(), title)) } " "
                        @if !is_theirs { span.badge.warn { (if purchase["user_id"].is_null() { "No owner" } else { "Another user's" }) } }
                        @else if purchase["counts"] == true { span.badge.good { "Gives access" } }
                    }
                    p { (sentence(text(&purchase["why"]))) @if let Ok(end) = text(&purchase["ends_at"]).parse::<DateTime<Utc>>() { (if end > Utc::now() { " It ends on " } else { " It ended on " }) (layout::time(Some(end))) "." } }
                    p.note {
                        @match purchase["user_id"].as_str() {
                            Some(_) if is_theirs => { "Theirs because " (text(&purchase["why_that_owner"])) "." }
                            Some(owner) => { "Owned by " (layout::user_link(&[], owner)) "." }
                            None => { (sentence(text(&purchase["why_that_owner"]))) }
                        }
                    }
                    p.note { (at_dodo(text(&purchase["id"]))) " · " (time(&purchase["created_at"])) }
                }
                a.button.small href={ "/move?purchase_id=" (encoded(text(&purchase["id"]))) @if !is_theirs { "&user=" (encoded(id)) } } { "Move…" }
            }
        }
    }
}

fn sentence(clause: &str) -> String {
    let mut letters = clause.chars();
    letters.next().into_iter().flat_map(char::to_uppercase).chain(letters).chain(['.']).collect()
}

fn timeline(details: &UserPage) -> Markup {
    html! {
        @if details.moments.is_empty() { p.empty { "Nothing has happened yet." } } @else {
            ul.timeline { @for moment in &details.moments {
                @let (words, tone) = words::moment(moment);
                li.(tone) {
                    div { (words) @if let Some(id) = moment.id.as_deref().filter(|_| moment.currency.is_some()) { " " span.note { (at_dodo(id)) } } }
                    (layout::time(moment.at))
                }
            } }
        }
    }
}

fn members(facts: &Value) -> Markup {
    let (count, seats) = (rows(&facts["members"]).count() as i64, facts["members"][0]["seats"].as_i64());
    html! {
        p.note {
            (count) @if count == 100 { " or more" } " in billing_team_members, " @if let Some(seats) = seats { "with " (seats) " seats. " } @else { "with no limit. " }
            @if seats.is_some_and(|seats| count > seats) { span.badge.warn { "More members than seats" } }
        }
        @for member in rows(&facts["members"]) {
            div.item {
                div { a.person href=(user_path(text(&member["user_id"]))) { (member["email"].as_str().unwrap_or(text(&member["user_id"]))) } }
                @if member["can_manage"] == true { span.badge { "Manager" } }
            }
        }
    }
}

fn grants(grants: &[&Value], details: &UserPage, path: &str) -> Markup {
    html! {
        @if grants.is_empty() { p.note { "A grant gives a tier without a payment." } }
        @for grant in grants {
            div.item {
                div {
                    p { b { (title(text(&grant["tier"]))) } " "
                        @if grant["ends_at"].is_null() { "with no end" } @else { (if grant["counts"] == true { "until " } else { "ended " }) (time(&grant["ends_at"])) } }
                    p.note { (text(&grant["note"])) }
                }
                @if grant["counts"] == true { (button_form(&format!("{path}/revoke"), &[("id", text(&grant["id"]))], "Revoke")) }
            }
        }
        (form(&format!("{path}/grant"), &[], html! { div.filters {
            label.grow { "Tier" select name="tier" required { option value="" { "Choose…" } @for tier in details.tiers.iter().rev() { option value=(tier) { (title(tier)) } } } }
            label.grow { "For" select name="for" {
                @for (length, name) in [("7d", "7 days"), ("30d", "30 days"), ("90d", "90 days"), ("365d", "A year"), ("", "No end")] { option value=(length) { (name) } }
            } }
            label.grow { "Note" input name="note" maxlength="500"; }
            button { "Grant" }
        } }))
    }
}

fn usage(meters: &[&Value], details: &UserPage, path: &str) -> Markup {
    let count = |value: &Value| value.as_i64().map_or("Unlimited".into(), number);
    html! {
        @if meters.is_empty() { p.note { "You have no allowances or packs, so there is nothing to count." } }
        @for meter in meters {
            div.item { div {
                p { b { (count(&meter["remaining"])) " " (text(&meter["meter"])) } " left" }
                p.note {
                    (count(&meter["used"])) " used" @if meter["allowance"].is_i64() { " of " (count(&meter["allowance"])) }
                    " · " (count(&meter["credits"])) " in credits" @if meter["resets_at"].is_string() { " · refills " (time(&meter["resets_at"])) }
                }
            } }
        }
        @for credit in &details.credits {
            div.item {
                div {
                    p { "Credited " (number(credit.amount)) " " (credit.meter) }
                    p.note { (layout::time(credit.created_at)) @if let Some(amount) = credit.given_back { " · " (number(amount)) " taken back" } }
                }
                @if credit.given_back != Some(credit.amount) { (button_form(&format!("{path}/take-back"), &[("key", &credit.key)], "Take back")) }
            }
        }
        @if !meters.is_empty() {
            (form(&format!("{path}/credit"), &[], html! { div.filters {
                label.grow { "Amount" input type="number" name="amount" min="1" required; }
                label.grow { "Of" select name="meter" { @for meter in meters { option { (text(&meter["meter"])) } } } }
                button { "Credit" }
            } }))
        }
    }
}

fn customers(facts: &Value, linked: Option<&str>, id: &str) -> Markup {
    let all: BTreeSet<_> =
        rows(&facts["purchases"]).map(|purchase| text(&purchase["customer_id"])).chain(linked).collect();
    html! {
        @if linked.is_none() { p.note { "They are not linked to a Dodo customer, so they cannot change plans or open the portal. Their first checkout links them." } }
        @for customer in all {
            div.item {
                div { p { (at_dodo(customer)) } p.note { (if Some(customer) == linked { "Linked to this user" } else { "Not linked to this user" }) } }
                (button_form(&format!("{}/sync", user_path(id)), &[("customer_id", customer)], "Sync"))
            }
        }
        @for event in rows(&facts["events"]).filter(|event| event["processed"] == false) {
            div.item {
                div { p { "A " code { (text(&event["event_type"])) } " webhook failed" } p.note { (text(&event["error_message"])) } }
                (button_form(&format!("{}/replay", user_path(id)), &[("id", text(&event["webhook_id"]))], "Replay"))
            }
        }
        p { a href={ "/link?user=" (encoded(id)) } { "Link a customer…" } }
    }
}
