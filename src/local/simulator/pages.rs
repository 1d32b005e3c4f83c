//! The pages that Dodo would host: checkout, a new card, and the portal. Plain forms, no script.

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
            Ok(None) => Ok(("Done", "<p>You can close this page.</p>".into())),
            Err(refusal) => Err(refusal),
        }
    } else {
        simulator.read(|world| show(world, &path))
    };
    match shown {
        Ok((title, content)) => page(title, &content).into_response(),
        Err(refusal) => page("That did not work", &format!("<p>{}</p>", escape(&refusal.message)))
            .with_status(StatusCode::from_u16(refusal.status).unwrap_or(StatusCode::BAD_REQUEST))
            .into_response(),
    }
}

/// The title and the content.
fn show(world: &World, path: &[&str]) -> Answer<(&'static str, String)> {
    let button = |action: &str, label: &str| {
        let target = escape(&format!("{PREFIX}{}/{action}", path.join("/")));
        format!(r#"<form method="post" action="{target}"><button>{label}</button></form>"#)
    };
    match *path {
        ["checkout", id] => {
            let session = world.get("checkouts", &id.into())?;
            let (mut lines, mut currency) = (String::new(), String::new());
            for (product, quantity) in world.cart(&session)? {
                currency = text(&product["price"]["currency"]).to_owned();
                let price = money(due_now(&product, quantity, &session), &currency);
                lines += &format!("<p>{quantity} × {} <b>{}</b></p>", escape(text(&product["name"])), price);
            }
            let total = money(with_tax(world.total(&session)?), &currency);
            let (pay, decline) = (button("pay", &format!("Pay {total}")), button("decline", "Decline the card"));
            Ok((
                "Checkout",
                format!(
                    "{lines}<p>With discounts and tax <b>{total}</b></p>{pay}{decline}{}",
                    back(&session["cancel_url"])
                ),
            ))
        }
        ["card", id] => {
            let back = back(&world.get("pages", &id.into())?["return_url"]);
            Ok((
                "New card",
                format!("<p>Anything that is owed is charged to it.</p>{}{back}", button("save", "Save the card")),
            ))
        }
        ["portal", id] => {
            let portal = world.get("pages", &id.into())?;
            let mut content = String::new();
            for subscription in
                world.all("subscriptions").iter().filter(|it| it["customer"]["customer_id"] == portal["about"])
            {
                let [id, product, status] =
                    ["subscription_id", "product_id", "status"].map(|name| text(&subscription[name]));
                content += &format!("<p>{} <b>{}</b></p>", escape(product), escape(status));
                let first = match status {
                    "cancelled" | "expired" | "failed" => continue,
                    "paused" => ("unpause", "Resume"),
                    _ if subscription["cancel_at_next_billing_date"] == true => ("keep", "Keep the subscription"),
                    _ => ("cancel", "Cancel at the billing date"),
                };
                for (action, label) in [first, ("card", "Use a new card"), ("pause", "Pause")] {
                    content += &button(&format!("{id}/{action}"), label);
                }
            }
            Ok(("Customer portal", content + &back(&portal["return_url"])))
        }
        _ => no_such_page(),
    }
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

fn page(title: &str, content: &str) -> Html<String> {
    Html(include_str!("page.html").replace("{title}", title).replace("{content}", content))
}

fn back(url: &Value) -> String {
    web_address(url)
        .map_or_else(String::new, |url| format!(r#"<a href="{}">Back to the app</a>"#, escape(url.as_str())))
}

fn web_address(url: &Value) -> Option<Url> {
    Url::parse(text(url)).ok().filter(|url| matches!(url.scheme(), "http" | "https"))
}

/// As markup.
fn money(amount: i64, currency: &str) -> String {
    let number = match currency {
        "CLP" | "JPY" | "KRW" | "VND" => amount.to_string(),
        "BHD" | "JOD" | "KWD" | "OMR" | "TND" => format!("{}.{:03}", amount / 1000, amount % 1000),
        _ => format!("{}.{:02}", amount / 100, amount % 100),
    };
    if currency == "USD" { format!("${number}") } else { format!("{number} {}", escape(currency)) }
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

fn no_such_page<T>() -> Answer<T> {
    refuse(404, "NOT_FOUND", "there is no such page")
}
