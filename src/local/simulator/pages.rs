//! The pages that Dodo would host: checkout, a new card, and the portal. Plain forms, no script.

use maud::{DOCTYPE, Markup, PreEscaped, html};
use poem::{
    IntoResponse, Request, Response,
    http::{Method, StatusCode},
    web::{Html, Redirect},
};
use serde_json::{Value, json};
use url::Url;

use super::{
    Simulator,
    checkout::due_now,
    objects::{text, with_tax},
    world::{Answer, World, refuse},
};

pub const PREFIX: &str = "/simulated/";

pub async fn answer(simulator: &Simulator, request: Request) -> Response {
    let here = request.uri().path();
    let path: Vec<_> = here[PREFIX.len()..].split('/').collect();
    let shown = if request.method() == Method::POST {
        let acted = simulator.change(|world| act(world, &path));
        simulator.deliver().await;
        match acted {
            Ok(Some(onward)) => return Redirect::see_other(onward).into_response(),
            Ok(None) => Ok(("Done", html! { p { "You can close this page." } })),
            Err(refusal) => Err(refusal),
        }
    } else {
        simulator.read(|world| show(world, &path))
    };
    match shown {
        Ok((title, content)) => page(title, content).into_response(),
        Err(refusal) => page("That did not work", html! { p { (refusal.message) } })
            .with_status(StatusCode::from_u16(refusal.status).unwrap_or(StatusCode::BAD_REQUEST))
            .into_response(),
    }
}

/// The title and the content.
fn show(world: &World, path: &[&str]) -> Answer<(&'static str, Markup)> {
    let button = |action: &str, label: &str| {
        html! { form method="post" action={ (PREFIX) (path.join("/")) "/" (action) } { button { (label) } } }
    };
    match *path {
        ["checkout", id] => {
            let session = world.get("checkouts", &id.into())?;
            let cart = world.cart(&session)?;
            let currency = cart.last().map_or("", |(product, _)| text(&product["price"]["currency"]));
            let total = money(with_tax(world.total(&session)?), currency);
            let content = html! {
                @for (product, quantity) in &cart {
                    p { (quantity) " × " (text(&product["name"])) " " b { (money(due_now(product, *quantity, &session), currency)) } }
                }
                p { "With discounts and tax " b { (total) } }
                (button("pay", &format!("Pay {total}")))
                (button("decline", "Decline the card"))
                (back(&session["cancel_url"]))
            };
            Ok(("Checkout", content))
        }
        ["card", id] => {
            let back = back(&world.get("pages", &id.into())?["return_url"]);
            Ok((
                "New card",
                html! { p { "Anything that is owed is charged to it." } (button("save", "Save the card")) (back) },
            ))
        }
        ["portal", id] => {
            let portal = world.get("pages", &id.into())?;
            let content = html! {
                @for it in world.all("subscriptions").iter().filter(|it| it["customer"]["customer_id"] == portal["about"]) {
                    p { (text(&it["product_id"])) " " b { (text(&it["status"])) } }
                    @for (action, label) in portal_buttons(it) {
                        (button(&format!("{}/{action}", text(&it["subscription_id"])), label))
                    }
                }
                (back(&portal["return_url"]))
            };
            Ok(("Customer portal", content))
        }
        _ => no_such_page(),
    }
}

fn portal_buttons(subscription: &Value) -> Vec<(&'static str, &'static str)> {
    let first = match text(&subscription["status"]) {
        "cancelled" | "expired" | "failed" => return Vec::new(),
        "paused" => ("unpause", "Resume"),
        _ if subscription["cancel_at_next_billing_date"] == true => ("keep", "Keep the subscription"),
        _ => ("cancel", "Cancel at the billing date"),
    };
    vec![first, ("card", "Use a new card"), ("pause", "Pause")]
}

/// Returns where the browser goes next.
fn act(world: &mut World, path: &[&str]) -> Answer<Option<String>> {
    match *path {
        ["checkout", id, action @ ("pay" | "decline")] => {
            let payment = world.complete_checkout(&id.into(), action == "pay")?;
            let Some(mut url) = web_address(&world.get("checkouts", &id.into())?["return_url"]) else {
                return Ok(None);
            };
            let key = if payment["subscription_id"].is_null() { "payment_id" } else { "subscription_id" };
            let status = if key == "subscription_id" && payment["status"] == "succeeded" {
                "active"
            } else {
                text(&payment["status"])
            };
            url.query_pairs_mut().append_pair(key, text(&payment[key])).append_pair("status", status);
            Ok(Some(url.into()))
        }
        ["card", id, "save"] => {
            let page = world.get("pages", &id.into())?;
            world.replace_card(&page["about"])?;
            Ok(web_address(&page["return_url"]).map(Into::into))
        }
        ["portal", id, subscription_id, action] => {
            let subscription_id = subscription_id.into();
            if world.get("subscriptions", &subscription_id)?["customer"]["customer_id"]
                != world.get("pages", &id.into())?["about"]
            {
                return no_such_page();
            }
            let mut update = |request| world.update_subscription(&subscription_id, &request).map(drop);
            match action {
                "cancel" | "keep" => update(json!({"cancel_at_next_billing_date": action == "cancel"})),
                "pause" => update(json!({"status": "paused"})),
                "unpause" => update(json!({"status": "active"})),
                "card" => world.replace_card(&subscription_id),
                _ => no_such_page(),
            }?;
            Ok(Some(format!("{PREFIX}portal/{id}")))
        }
        _ => no_such_page(),
    }
}

fn page(title: &str, content: Markup) -> Html<String> {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) " · simulated" }
                link rel="icon" href="data:,";
                style { (PreEscaped(include_str!("page.css"))) }
            }
            body { main { aside { "This page is simulated. It is not Dodo Payments, and no money moves." } h1 { (title) } (content) } }
        }
    };
    Html(page.into_string())
}

fn back(url: &Value) -> Markup {
    html! { @if let Some(url) = web_address(url) { a href=(url) { "Back to the app" } } }
}

fn web_address(url: &Value) -> Option<Url> {
    Url::parse(text(url)).ok().filter(|url| matches!(url.scheme(), "http" | "https"))
}

fn money(amount: i64, currency: &str) -> String {
    let number = match currency {
        "CLP" | "JPY" | "KRW" | "VND" => amount.to_string(),
        "BHD" | "JOD" | "KWD" | "OMR" | "TND" => format!("{}.{:03}", amount / 1000, amount % 1000),
        _ => format!("{}.{:02}", amount / 100, amount % 100),
    };
    if currency == "USD" { format!("${number}") } else { format!("{number} {currency}") }
}

fn no_such_page<T>() -> Answer<T> {
    refuse(404, "NOT_FOUND", "there is no such page")
}
