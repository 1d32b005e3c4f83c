//! `/link` and `/move`: each asks for what is missing, and shows what will change before it does anything.

use maud::{Markup, html};
use poem::{Response, handler, web::Query};
use serde::Deserialize;

use super::{
    State,
    layout::{at_dodo, form, refusal, unavailable, user_link, user_path},
    user::{rows, text},
    words::title,
};
use crate::{
    operator::{explain::explain, owners},
    store::{Store, console::UserPage},
    users::lookup,
};

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Wish {
    user: String,
    customer_id: String,
    purchase_id: String,
}

#[handler]
pub async fn link(console: State<'_>, Query(wish): Query<Wish>) -> poem::Result<Response> {
    let (store, customer_id) = (&console.project.store, wish.customer_id.trim());
    let mut preview = html! {};
    if let Some(heir) = heir(store, &wish.user, customer_id).await? {
        let (id, people) = (&heir.user.user_id, std::slice::from_ref(&heir.person));
        let conflicts = owners::conflicts(store, id, customer_id).await.map_err(refusal)?;
        let facts = explain(store, customer_id).await.map_err(unavailable)?;
        let losers = people_of(store, conflicts.other_users.iter()).await?;
        // Metadata that names someone who was never linked goes on counting.
        let passes = |purchase: &&serde_json::Value| {
            purchase["customer_id"] == customer_id
                && purchase["user_id"]
                    .as_str()
                    .is_none_or(|owner| conflicts.other_users.iter().any(|other| other == owner))
        };
        let force = if conflicts.other_users.is_empty() && conflicts.other_customer.is_none() { "" } else { "yes" };
        let changes = html! {
            li { (user_link(people, id)) " will be able to see the invoices of " (at_dodo(customer_id)) " and to charge its card." }
            @if !store.is_known_customer(customer_id).await.map_err(unavailable)? { li.warn { "No webhook has named this customer yet. Check the id." } }
            @for purchase in rows(&facts["purchases"]).filter(passes) { li { "They get " (purchase_line(purchase)) "." } }
            @for other in &conflicts.other_users { li.warn { (user_link(&losers, other)) " loses the link, and their purchases on this customer." } }
            @if let Some(old) = &conflicts.other_customer { li.warn { "Their link to " (at_dodo(old)) " ends, and they lose what they own only through that link." } }
        };
        preview = confirm(
            changes,
            form(
                &format!("{}/link", user_path(id)),
                &[("customer_id", customer_id), ("force", force)],
                html! { button.primary { "Link" } },
            ),
        );
    }
    Ok(console.page(
        "/users",
        "Link a customer",
        ask("Link a customer to a user", ("customer_id", "Dodo's customer id", customer_id), &wish.user, preview),
    ))
}

#[handler]
pub async fn move_purchase(console: State<'_>, Query(wish): Query<Wish>) -> poem::Result<Response> {
    let (store, purchase_id) = (&console.project.store, wish.purchase_id.trim());
    let mut preview = html! {};
    if let Some(heir) = heir(store, &wish.user, purchase_id).await? {
        let (id, facts) = (&heir.user.user_id, explain(store, purchase_id).await.map_err(unavailable)?);
        let purchases = Vec::from_iter(rows(&facts["purchases"]).filter(|purchase| purchase["id"] == purchase_id));
        let first = purchases
            .first()
            .ok_or_else(|| refusal(anyhow::anyhow!("There is no subscription or one-time purchase {purchase_id}.")))?;
        let loser = first["user_id"].as_str().filter(|owner| owner != id).map(str::to_owned);
        let losers = people_of(store, loser.iter()).await?;
        let changes = html! {
            @for purchase in &purchases {
                li { (user_link(std::slice::from_ref(&heir.person), id)) ", who has " (title(&heir.user.tier)) " now, gets " (purchase_line(purchase)) "." }
            }
            @if let Some(loser) = &loser { li.warn { (user_link(&losers, loser)) " loses it, with its payments and packs." } }
            li { "Any renewal is still charged to the card of " (at_dodo(text(&first["customer_id"]))) "." }
        };
        preview = confirm(
            changes,
            form(
                &format!("{}/move", user_path(id)),
                &[("purchase_id", purchase_id)],
                html! { button.primary { "Move" } },
            ),
        );
    }
    Ok(console.page(
        "/users",
        "Move a purchase",
        ask(
            "Move a purchase to a user",
            ("purchase_id", "Subscription or payment id", purchase_id),
            &wish.user,
            preview,
        ),
    ))
}

/// `None` until both fields are filled in.
async fn heir(store: &Store, user: &str, other_field: &str) -> poem::Result<Option<UserPage>> {
    if user.trim().is_empty() || other_field.is_empty() {
        return Ok(None);
    }
    let user_id = lookup::resolve(store, user.trim()).await.map_err(refusal)?;
    Ok(Some(store.user_page(&user_id).await.map_err(unavailable)?))
}

async fn people_of(
    store: &Store,
    ids: impl Iterator<Item = &String>,
) -> poem::Result<Vec<crate::store::health::Person>> {
    let pages = futures_util::future::try_join_all(ids.map(|id| store.user_page(id))).await.map_err(unavailable)?;
    Ok(pages.into_iter().map(|page| page.person).collect())
}

fn purchase_line(purchase: &serde_json::Value) -> Markup {
    html! {
        (at_dodo(text(&purchase["id"]))) ", which "
        @if purchase["counts"] == true { "gives " b { (title(text(&purchase["tier"]))) } } @else { "gives no tier: " (text(&purchase["why"])) }
    }
}

fn confirm(changes: Markup, form: Markup) -> Markup {
    html! { section.card { h2 { "What will change" } ul.changes { (changes) } (form) } }
}

fn ask(heading: &str, (name, label, value): (&str, &str, &str), user: &str, preview: Markup) -> Markup {
    html! {
        h1 { (heading) }
        form.filters {
            label.grow { (label) input name=(name) value=(value) required; }
            label.grow { "User id or login e-mail address" input name="user" value=(user) required; }
            button { "Show what will change" }
        }
        (preview)
    }
}
