//! The routes of Dodo's API that the service calls.

use std::sync::Arc;

use poem::{IntoResponse, Request, Response, http::StatusCode, web::Json};
use serde_json::{Value, json};

use super::{
    Simulator,
    lists::{Query, shown},
    objects::{self, new_id, text},
    pages::PREFIX,
    world::{Answer, Refusal, World, invalid, refuse},
};

const LISTED: [&str; 6] = ["customers", "subscriptions", "payments", "refunds", "disputes", "products"];

struct Call {
    method: String,
    path: Vec<String>,
    query: Query,
    body: Value,
    /// Where the simulator's pages are.
    pages: String,
}

pub async fn answer(simulator: Arc<Simulator>, mut request: Request) -> Response {
    let decode = |segment: &str| percent_encoding::percent_decode_str(segment).decode_utf8_lossy().into_owned();
    let body = request.take_body().into_bytes_limit(1 << 20).await.unwrap_or_default();
    let call = Call {
        method: request.method().to_string(),
        path: request.uri().path().split('/').skip(1).map(decode).collect(),
        query: request.params().unwrap_or_default(),
        body: serde_json::from_slice(&body).ok().filter(Value::is_object).unwrap_or_else(|| json!({})),
        pages: format!("http://{}{PREFIX}", request.header("host").unwrap_or_default()),
    };
    let answer = if request.header("authorization") != Some(&format!("Bearer {}", simulator.api_key)) {
        refuse(401, "UNAUTHORIZED", "the API key is missing or wrong")
    } else if let ("GET", [first, second, id]) = (call.method.as_str(), &call.path[..])
        && [first, second] == ["invoices", "payments"]
    {
        return simulator
            .read(|world| world.invoice(id))
            .map_or_else(Refusal::into_response, |pdf| pdf.with_content_type("application/pdf").into_response());
    } else if call.method == "GET" {
        simulator.read(|world| read(world, &call))
    } else {
        let answer = simulator.change(|world| match request.header("idempotency-key") {
            None => write(world, &call),
            Some(key) => world.replies.get(key).cloned().unwrap_or_else(|| {
                let first = write(world, &call);
                world.replies.insert(key.to_owned(), first.clone());
                first
            }),
        });
        // As Dodo's do, the events race the reply.
        tokio::spawn(async move { simulator.deliver().await });
        answer
    };
    match answer {
        Ok(Value::Null) => StatusCode::NO_CONTENT.into_response(),
        Ok(value) => Json(value).into_response(),
        Err(refusal) => refusal.into_response(),
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.status).unwrap_or(StatusCode::BAD_REQUEST);
        Json(json!({"code": self.code, "message": self.message})).with_status(status).into_response()
    }
}

fn read(world: &World, call: &Call) -> Answer {
    match Vec::from_iter(call.path.iter().map(String::as_str))[..] {
        ["webhooks"] => world.list_endpoints(&call.query),
        ["webhooks", id, "secret"] => Ok(json!({"secret": world.get("webhooks", &id.into())?["secret"]})),
        ["customers", id, "payment-methods"] => world.saved_cards(&id.into()),
        [kind] if LISTED.contains(&kind) => world.list(kind, &call.query),
        [kind, id] if LISTED.contains(&kind) => world.get(kind, &id.into()).map(shown),
        _ => unknown_route(),
    }
}

fn write(world: &mut World, Call { method, path, query, body, pages }: &Call) -> Answer {
    let id = json!(path.get(1));
    let open_page = |world: &mut World, kind: &str, return_url: Value| {
        let page = new_id(kind);
        world.put("pages", json!({"id": page, "about": id, "return_url": return_url}));
        format!("{pages}{kind}/{page}")
    };
    match (method.as_str(), &Vec::from_iter(path.iter().map(String::as_str))[..]) {
        ("POST", ["checkouts"]) if let Some(code) = &world.quirks.barred_as => {
            refuse(403, code, "the business may not sell")
        }
        ("POST", ["checkouts"]) => {
            let session = world.open_checkout(body)?;
            Ok(json!({"session_id": session, "checkout_url": format!("{pages}checkout/{session}")}))
        }
        ("POST", ["customers"]) => world.save_customer(objects::customer(body, world.now)),
        ("PATCH", ["customers", _]) => world.update_customer(&id, body),
        ("DELETE", ["customers", _, "payment-methods", card]) => world.delete_card(&id, card),
        ("POST", ["customers", _, "customer-portal", "session"]) => {
            world.get("customers", &id)?;
            Ok(json!({"link": open_page(world, "portal", json!(query.get("return_url")))}))
        }
        ("PATCH", ["subscriptions", _]) => world.update_subscription(&id, body).map(shown),
        ("POST", ["subscriptions", _, "change-plan"]) => world.change_plan(&id, body),
        ("POST", ["subscriptions", _, "change-plan", "preview"]) => world.preview_change(&id, body),
        ("DELETE", ["subscriptions", _, "change-plan", "scheduled"]) => world.drop_scheduled_change(&id),
        ("POST", ["subscriptions", _, "update-payment-method"]) if body["type"] != "new" => invalid("type must be new"),
        ("POST", ["subscriptions", _, "update-payment-method"]) => {
            world.live_subscription(&id)?;
            let link = open_page(world, "card", body["return_url"].clone());
            Ok(json!({"payment_link": link, "payment_id": null, "client_secret": null, "expires_on": null}))
        }
        ("POST", ["webhooks"]) => world.add_endpoint(body).map(shown),
        ("PATCH", ["webhooks", _]) => world.update_endpoint(&id, body).map(shown),
        ("POST", ["refunds"]) => world.refund(&body["payment_id"]),
        // Not Dodo's: `send` tells us what it sent.
        ("POST", ["sent"]) => {
            world.remember(text(&body["type"]), &body["data"]);
            Ok(Value::Null)
        }
        _ => unknown_route(),
    }
}

fn unknown_route() -> Answer {
    refuse(404, "NOT_FOUND", "the simulator has only the routes that dodo-supabase calls")
}
