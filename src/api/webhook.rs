//! `POST /webhook`: verify, hand to the queue, answer, and say so in one log line.

use std::{sync::Arc, time::Instant};

use chrono::Utc;
use poem::{
    Body, Request, RequestBody,
    http::{HeaderMap, StatusCode, Uri},
};
use poem_openapi::{
    ApiExtractor, ApiExtractorType, ExtractParamOptions, Object, OpenApi,
    registry::{MetaMediaType, MetaRequest, Registry},
    types::{Example, Type},
};
use serde::Serialize;
use serde_json::json;

use super::{
    State, Tag, body,
    codes::{DATABASE, code, errors},
    error::ApiError,
    features::JsonObject,
    json::Json,
};
use crate::{
    dodo::{
        event::{Event, MAX_ID_BYTES},
        signature,
    },
    ingest::{Failure, delivery::Accepted},
    store::Fault,
    telemetry::metrics::METRICS,
};

const MAX_BODY_BYTES: usize = 1 << 20;
/// Ours, and those that Dodo's samples have people register.
const PATHS: [&str; 5] = ["webhook", "", "api/webhook", "functions/v1/webhook", "functions/v1/dodo-webhook"];

pub fn is_delivery(request: &Request) -> bool {
    PATHS.contains(&request.uri().path().trim_matches('/'))
}

pub fn resolve_alias(request: &mut Request) {
    if is_delivery(request) {
        *request.uri_mut() = Uri::from_static("/webhook");
    }
}

errors!(DeliveryError: DATABASE, &[
    code(400, "not_an_event", "signed, but not a JSON event"),
    code(400, "bad_request", "the body was cut off"),
    code(401, "invalid_signature", "the signature is missing or wrong, or its time is over 300 seconds off"),
    code(408, "body_timeout", "the body took over 5 seconds"),
    code(413, "too_large", "the body is over 1 MiB"),
    code(422, "cannot_apply", "logged, but not applied; the message names the field"),
    code(503, "not_configured", "there is no signing secret"),
]);

pub struct WebhookApi;

#[OpenApi(tag = "Tag::Webhook")]
impl WebhookApi {
    /// Receive an event from Dodo
    ///
    /// Also served at `/`, `/api/webhook`, `/functions/v1/webhook` and `/functions/v1/dodo-webhook`.
    /// Every webhook is saved before it is answered with 200, and the next read sees it.
    #[oai(
        path = "/webhook",
        method = "post",
        operation_id = "receiveWebhook",
        request_header(name = "webhook-id", ty = "String", description = "The same on every retry."),
        request_header(name = "webhook-timestamp", ty = "String", description = "Unix seconds at sending."),
        request_header(
            name = "webhook-signature",
            ty = "String",
            description = "`v1,<base64>`, by Standard Webhooks."
        )
    )]
    async fn receive(
        &self,
        state: State<'_>,
        request: &Request,
        body: RawEvent,
    ) -> Result<Json<Receipt>, DeliveryError> {
        // In a task of its own, so that a sender who hangs up still gets applied, logged and counted.
        let delivery = tokio::spawn(deliver_and_report(state.clone(), request.headers().clone(), body.0));
        Ok(Json(delivery.await.expect("the task is never aborted")?))
    }
}

/// What the log line says beyond the reply.
#[derive(Default)]
struct Notes {
    event_type: Option<String>,
    cause: Option<String>,
}

async fn deliver_and_report(
    services: Arc<super::Services>,
    headers: HeaderMap,
    body: Body,
) -> Result<Receipt, ApiError> {
    let (started, mut notes) = (Instant::now(), Notes::default());
    let result = deliver(&services, &headers, body, &mut notes).await;
    let (outcome, status) = match &result {
        Ok(Accepted::Processed { .. }) => ("processed", 200),
        Ok(Accepted::Duplicate) => ("duplicate", 200),
        Err(error) => (error.code, error.status.as_u16()),
    };
    METRICS.delivery(outcome, result.is_ok(), started.elapsed());

    let webhook_id = Some(header(&headers, "webhook-id")).filter(|id| id.len() <= MAX_ID_BYTES);
    let (event_type, ms) = (notes.event_type.as_deref(), started.elapsed().as_millis() as u64);
    match &result {
        Ok(_) => tracing::info!(webhook_id, event_type, outcome, status, ms, "delivery"),
        Err(error) => {
            let cause = notes.cause.as_deref().unwrap_or(&error.message);
            tracing::warn!(webhook_id, event_type, outcome, status, ms, cause, "delivery");
        }
    }

    Ok(match result? {
        Accepted::Processed { event_id } => {
            Receipt { success: true, event_type: notes.event_type, event_id: Some(event_id), message: None }
        }
        Accepted::Duplicate => Receipt {
            success: true,
            event_type: None,
            event_id: None,
            message: Some("Webhook already processed".into()),
        },
    })
}

async fn deliver(
    services: &super::Services,
    headers: &HeaderMap,
    body: Body,
    notes: &mut Notes,
) -> Result<Accepted, ApiError> {
    let (body, _lease) = body::read(headers, body, MAX_BODY_BYTES).await?;
    if services.webhook_secrets.is_empty() {
        return Err(ApiError::unavailable("not_configured", "DODO_PAYMENTS_WEBHOOK_KEY is not set"));
    }
    let [id, timestamp, signature] =
        ["webhook-id", "webhook-timestamp", "webhook-signature"].map(|name| header(headers, name));
    let signed = signature::Headers { id, timestamp, signature };
    signature::verify(&services.webhook_secrets, &signed, &body, Utc::now().timestamp())
        .map_err(|forgery| ApiError::new(StatusCode::UNAUTHORIZED, "invalid_signature", forgery))?;

    let event = Event::parse(id, &body).map_err(not_an_event)?;
    drop(body);
    notes.event_type = Some(event.event_type.clone());
    services.deliveries.submit(event).await?.map_err(|failure| {
        notes.cause = Some(failure.for_logs());
        match failure {
            // Even the log refused it, as it may for a constraint of the app's.
            Failure::Store(error) if error.fault == Fault::Rejected => not_an_event("the event log refused the body"),
            Failure::Store(error) => ApiError::of_store(&error),
            _ => ApiError::new(StatusCode::UNPROCESSABLE_ENTITY, "cannot_apply", failure.for_logs()),
        }
    })
}

fn not_an_event(why: impl ToString) -> ApiError {
    ApiError::new(StatusCode::BAD_REQUEST, "not_an_event", why)
}

fn header<'a>(headers: &'a HeaderMap, name: &str) -> &'a str {
    headers.get(name).and_then(|value| str::from_utf8(value.as_bytes()).ok()).unwrap_or_default()
}

/// Either `event_type` and `event_id`, or `message` for an event that was processed before.
#[derive(Object, Serialize)]
#[oai(example, skip_serializing_if_is_none)]
struct Receipt {
    success: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    event_type: Option<String>,
    /// The `id` of the event's row in `webhook_events`.
    #[serde(skip_serializing_if = "Option::is_none")]
    event_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    message: Option<String>,
}

impl Example for Receipt {
    fn example() -> Self {
        let event_id = Some("0b9e6f6e-5c0b-4a53-9d3e-2f1c7a8b4d10".into());
        Self { success: true, event_type: Some("subscription.active".into()), event_id, message: None }
    }
}

/// Events named `subscription.*`, `payment.*`, `refund.*` and `dispute.*` are mirrored. Others are only logged.
#[derive(Object)]
#[oai(rename = "Event", example)]
struct EventSchema {
    /// The limit is in bytes.
    #[oai(rename = "type", validator(min_length = 1, max_length = 255))]
    event_type: String,
    /// When it happened, in RFC 3339. Without it, the time at which it was first logged counts.
    #[oai(nullable)]
    timestamp: Option<String>,
    business_id: Option<String>,
    /// The object, in Dodo's form.
    data: JsonObject,
}

impl Example for EventSchema {
    fn example() -> Self {
        let data = [
            ("subscription_id", json!("sub_8Kq2")),
            ("status", json!("active")),
            ("product_id", json!("pdt_pro")),
            ("customer", json!({"customer_id": "cus_4Tn7"})),
        ];
        Self {
            event_type: "subscription.active".into(),
            timestamp: Some("2027-01-15T08:00:00.123456Z".into()),
            business_id: Some("bus_2Wd9".into()),
            data: data.map(|(key, value)| (key.into(), value)).into(),
        }
    }
}

/// Documented as [`EventSchema`], but left unread: the signature covers the exact bytes.
struct RawEvent(Body);

impl<'a> ApiExtractor<'a> for RawEvent {
    const TYPES: &'static [ApiExtractorType] = &[ApiExtractorType::RequestObject];
    type ParamType = ();
    type ParamRawType = ();

    fn register(registry: &mut Registry) {
        EventSchema::register(registry);
    }

    fn request_meta() -> Option<MetaRequest> {
        let content = vec![MetaMediaType { content_type: "application/json", schema: EventSchema::schema_ref() }];
        Some(MetaRequest { description: None, content, required: true })
    }

    async fn from_request(_: &'a Request, body: &mut RequestBody, _: ExtractParamOptions<()>) -> poem::Result<Self> {
        Ok(Self(body.take()?))
    }
}
