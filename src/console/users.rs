//! `/users`: the list, and the search.

use maud::{Markup, html};
use poem::{Response, handler, web::Query};
use serde::Deserialize;

use super::{
    State,
    layout::{self, encoded, unavailable},
    words,
};
use crate::store::console::{Search, UserRow};

const PAGE_SIZE: u32 = 25;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Filter {
    q: String,
    tier: String,
    status: String,
    page: u32,
}

#[handler]
pub async fn page(console: State<'_>, Query(filter): Query<Filter>) -> poem::Result<Response> {
    let (query, tier, status, number) =
        (filter.q.trim(), &filter.tier, &filter.status, filter.page.clamp(1, 1_000_000));
    let search = Search { query, tier, status, skip: (number - 1) * PAGE_SIZE, how_many: PAGE_SIZE + 1 };
    let found = console.project.store.search_users(&search).await.map_err(unavailable)?;
    let turn =
        |to: u32| format!("/users?q={}&tier={}&status={}&page={to}", encoded(query), encoded(tier), encoded(status));
    let content = html! {
        h1 { "Users" }
        form.filters role="search" action="/users" {
            label.grow { "Search" input type="search" name="q" value=(query) placeholder="E-mail address, user id or any Dodo id"; }
            label { "Tier" select name="tier" {
                option value="" { "All" }
                @for name in &found.tiers { option value=(name) selected[name == tier] { (words::title(name)) } }
            } }
            label { "Status" select name="status" {
                option value="" { "All" }
                @for (name, text, _) in words::STATES { option value=(name) selected[name == status] { (text) } }
            } }
            button.primary { "Search" }
        }
        @for customer in &found.unowned {
            p.notice.warn {
                b { (customer.email.as_deref().unwrap_or(&customer.customer_id)) } " has paid, but no user owns the purchase. "
                a href={ "/link?customer_id=" (encoded(&customer.customer_id)) } { "Link this customer to a user" } "."
            }
        }
        section.card aria-label="Results" {
            @if !found.users.is_empty() {
                table.stacked {
                    thead { tr { @for name in ["User", "Tier", "Status", "Next date"] { th scope="col" { (name) } } } }
                    tbody { @for user in found.users.iter().take(PAGE_SIZE as usize) { tr {
                        td { (layout::user_link(&found.people, &user.user_id)) }
                        td { (words::title(&user.tier)) }
                        td { (status_of(user)) }
                        td.note { (next_date(user)) }
                    } } }
                }
            } @else if [query, tier, status] == [""; 3] && number == 1 {
                p.empty { "No users yet. They show up here when they sign up or buy." }
            } @else {
                p.empty { "No user matches. Try a part of the e-mail address that they paid with, or " a href="/users" { "list all users" } "." }
            }
        }
        nav.pages aria-label="More users" {
            @if number > 1 { a.button href=(turn(number - 1)) rel="prev" { "Previous" } }
            @if found.users.len() > PAGE_SIZE as usize { a.button href=(turn(number + 1)) rel="next" { "Next" } }
        }
    };
    Ok(console.page("/users", "Users", content))
}

pub fn status_of(user: &UserRow) -> Markup {
    match user.state.as_deref() {
        None | Some("cancelled" | "expired") if user.active => html! { span.badge.good { "Has access" } },
        Some(state) => layout::state_badge(state),
        None => html! { span.badge { "Free" } },
    }
}

pub fn next_date(user: &UserRow) -> Markup {
    html! {
        @if user.renews_at.is_some() { "Renews " (layout::time(user.renews_at)) }
        @else if user.access_ends_at.is_some() { (if user.active { "Ends " } else { "Ended " }) (layout::time(user.access_ends_at)) }
    }
}
