//! `/link` and `/move`: each asks for what is missing, and shows what will change before it does anything.

use anyhow::anyhow;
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
    store::{
        Store,
        console::{Search, UserPage},
    },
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
                && purchase["owned_by"] != "departed"
                && purchase["user_id"]
                    .as_str()
                    .is_none_or(|owner| conflicts.other_users.iter().any(|other| other == owner))
        };
        let own = explain(store, id).await.map_err(unavailable)?;
        let is_lost = |it: &&serde_json::Value| {
            it["user_id"] == **id && it["owned_by"] == "link" && it["customer_id"] != customer_id
        };
        let changes = html! {
            li { (user_link(people, id)) " will be able to see the invoices of " (at_dodo(customer_id)) " and to charge its card." }
            @if !store.is_known_customer(customer_id).await.map_err(unavailable)? { li.warn { "No webhook has named this customer yet. Check the id." } }
            @for purchase in rows(&facts["purchases"]).filter(passes) { li { "They get " (purchase_line(purchase)) "." } }
            @for other in &conflicts.other_users { li.warn { (user_link(&losers, other)) " loses the link, and their purchases on this customer." } }
            @if let Some(old) = &conflicts.other_customer { li.warn { "Their link to " (at_dodo(old)) " ends. An erasure of this user would still reach that customer, until it is linked to someone else." } }
            @for purchase in rows(&own["purchases"]).filter(is_lost) { li.bad { "They lose " (purchase_line(purchase)) "." } }
            @for purchase in rows(&facts["purchases"]).filter(|it| it["owned_by"] == "departed") {
                li.warn { (at_dodo(text(&purchase["id"]))) " was a deleted user's, and may not follow the link. Use Move for it." }
            }
            (unknown(&heir))
        };
        preview = confirm(
            changes,
            form(
                &format!("{}/link", user_path(id)),
                &[("customer_id", customer_id), ("conflicts", &conflicts.fingerprint())],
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
            .ok_or_else(|| refusal(anyhow!("There is no subscription or one-time purchase {purchase_id}.")))?;
        let loser = first["user_id"].as_str().filter(|owner| owner != id).map(str::to_owned);
        let losers = people_of(store, loser.iter()).await?;
        let changes = html! {
            @for purchase in &purchases {
                li { (user_link(std::slice::from_ref(&heir.person), id)) ", who has " (title(&heir.user.tier)) " now, gets " (purchase_line(purchase)) "." }
            }
            @if let Some(loser) = &loser { li.warn { (user_link(&losers, loser)) " loses it, with its payments and packs." } }
            @if purchase_id.starts_with("sub") { li { "Renewals are still charged to the card of " (at_dodo(text(&first["customer_id"]))) "." } }
            @for pack in rows(&facts["packs"]).filter(|pack| pack["payment_id"] == purchase_id) { li { (pack["spent"]) " of its " (pack["amount"]) " " (text(&pack["meter"])) " are spent already." } }
            (unknown(&heir))
        };
        preview = confirm(
            changes,
            form(
                &format!("{}/move", user_path(id)),
                &[("purchase_id", purchase_id), ("owner", &shown_owner(&first["user_id"]))],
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

/// The owner that a preview showed, as JSON, so that nobody is a value too.
pub fn shown_owner(user_id: &serde_json::Value) -> String {
    user_id.to_string()
}

/// `None` until both fields are filled in.
async fn heir(store: &Store, user: &str, other_field: &str) -> poem::Result<Option<UserPage>> {
    if user.trim().is_empty() || other_field.is_empty() {
        return Ok(None);
    }
    // Support knows users by the address that the console shows, which need not be a login.
    let search = Search { query: user.trim(), tier: "", status: "", skip: 0, how_many: 2 };
    let user_id = match lookup::resolve(store, user.trim()).await {
        Ok(id) => id,
        Err(error) => match &store.search_users(&search).await.map_err(unavailable)?.users[..] {
            [only] => only.user_id.clone(),
            _ => return Err(refusal(error)),
        },
    };
    let page = store.user_page(&user_id).await.map_err(unavailable)?;
    if page.is_erased {
        return Err(refusal(anyhow!("That user was erased. What they are given would be cancelled and erased too.")));
    } else if !page.is_known && ["cus_", "sub_", "pay_"].iter().any(|prefix| user_id.starts_with(prefix)) {
        return Err(refusal(anyhow!("{user_id} is one of Dodo's ids. Give the user's id or e-mail address.")));
    }
    Ok(Some(page))
}

fn unknown(heir: &UserPage) -> Markup {
    html! { @if !heir.is_known { li.bad { b { "We know no user " code { (heir.user.user_id) } "." } " Check the id for a typo before you go on." } } }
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
        @if purchase["counts"] == true { "gives " b { (title(text(&purchase["tier"]))) } } @else { "gives no tier now" }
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
            label.grow { "User id or e-mail address" input name="user" value=(user) required; }
            button { "Show what will change" }
        }
        (preview)
    }
}
