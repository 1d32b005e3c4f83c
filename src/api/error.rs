//! Every error is `{"error": text, "code": stable_word}`, and none holds the database's text.

use std::time::Duration;

use poem::{
    IntoResponse, Response,
    error::ResponseError,
    http::{HeaderValue, StatusCode, header},
};
use poem_openapi::{Object, types::Example};
use serde::Serialize;

use super::json::Json;
use crate::{
    auth::TokenError,
    dodo::api::ApiError as DodoError,
    limits::batch::Unserved,
    selling::refusal::Refusal,
    store::{Fault, NO_SETTINGS, StoreError},
    users::account::Unavailable,
};

const RETRY_SOON: Duration = Duration::from_secs(5);

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct ApiError {
    pub status: StatusCode,
    pub code: &'static str,
    pub message: String,
    retry_after: Option<Duration>,
}

#[derive(Object, Serialize)]
#[oai(rename = "Error", example)]
pub struct ErrorBody {
    /// What went wrong, for a developer to read. The wording may change.
    error: String,
    /// A stable word to branch on.
    code: String,
}

impl Example for ErrorBody {
    fn example() -> Self {
        Self { error: "the access token has expired".into(), code: "invalid_token".into() }
    }
}

impl ApiError {
    pub fn new(status: StatusCode, code: &'static str, message: impl ToString) -> Self {
        Self { status, code, message: message.to_string(), retry_after: None }
    }

    pub fn bad_request(message: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "bad_request", message)
    }

    pub fn unavailable(code: &'static str, message: impl ToString) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, code, message).retry_after(RETRY_SOON)
    }

    fn retry_after(self, wait: Duration) -> Self {
        Self { retry_after: Some(wait), ..self }
    }

    /// For a caller that logs the cause itself.
    pub fn of_store(error: &StoreError) -> Self {
        Self::unavailable(
            "database_unavailable",
            match error.fault {
                Fault::Transient => "the database is not answering",
                _ if error.code == NO_SETTINGS => {
                    "billing_settings has no row; `dodo-supabase doctor` gives the SQL that restores it"
                }
                _ => "the database refuses this service; `dodo-supabase doctor` says why",
            },
        )
    }
}

impl ResponseError for ApiError {
    fn status(&self) -> StatusCode {
        self.status
    }

    fn as_response(&self) -> Response {
        let body = Json(ErrorBody { error: self.message.clone(), code: self.code.into() });
        let mut response = body.with_status(self.status).into_response();
        if let Some(wait) = self.retry_after {
            response.headers_mut().insert(header::RETRY_AFTER, (wait.as_secs_f64().ceil() as u64).into());
        }
        if self.code == "invalid_token" {
            response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response
    }
}

/// Gives poem's own errors, which are plain text, the same form as ours.
pub fn respond(error: poem::Error) -> Response {
    if let Some(ours) = error.downcast_ref::<ApiError>() {
        return ours.as_response();
    }
    let (code, message) = match error.status() {
        StatusCode::UNAUTHORIZED => ("invalid_token", "send the user's access token as `Authorization: Bearer`".into()),
        StatusCode::FORBIDDEN => ("origin_not_allowed", format!("{error}; see CORS_ORIGINS")),
        StatusCode::NOT_FOUND => ("not_found", "there is no such route; /docs lists them".into()),
        StatusCode::METHOD_NOT_ALLOWED => ("method_not_allowed", "this route does not accept that HTTP method".into()),
        StatusCode::UNSUPPORTED_MEDIA_TYPE => {
            ("unsupported_media_type", "send `Content-Type: application/json`".into())
        }
        status if status.is_client_error() => ("bad_request", error.to_string()),
        _ => ("internal", "the service failed unexpectedly".into()),
    };
    ApiError::new(error.status(), code, message).as_response()
}

impl From<StoreError> for ApiError {
    fn from(error: StoreError) -> Self {
        tracing::warn!(cause = error.code, "a query failed");
        Self::of_store(&error)
    }
}

impl From<Unserved> for ApiError {
    fn from(error: Unserved) -> Self {
        Self::unavailable(if error == Unserved::Overloaded { "overloaded" } else { "database_unavailable" }, error)
    }
}

impl From<Unavailable> for ApiError {
    fn from(error: Unavailable) -> Self {
        match error {
            Unavailable::Queue(error) => error.into(),
            Unavailable::Store(error) => error.into(),
        }
    }
}

impl From<TokenError> for ApiError {
    fn from(error: TokenError) -> Self {
        match error {
            TokenError::Invalid(_) => Self::new(StatusCode::UNAUTHORIZED, "invalid_token", error),
            TokenError::KeysUnavailable => Self::unavailable("keys_unavailable", error),
        }
    }
}

impl From<Refusal> for ApiError {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Rule(rule) => Self::new(StatusCode::from_u16(rule.status).unwrap_or_default(), rule.code, refusal),
            Refusal::TooFast { wait } => {
                Self::new(StatusCode::TOO_MANY_REQUESTS, "rate_limited", refusal).retry_after(wait)
            }
            Refusal::Dodo(DodoError::Busy { wait }) => {
                Self::unavailable("dodo_busy", refusal).retry_after(wait.unwrap_or(RETRY_SOON))
            }
            Refusal::Dodo(DodoError::Uncounted(_)) => Self::unavailable("database_unavailable", refusal),
            Refusal::Dodo(error) => {
                tracing::warn!(cause = error.to_string(), "a call to Dodo failed");
                Self::new(StatusCode::BAD_GATEWAY, "dodo_failed", error)
            }
            Refusal::Queue(error) => error.into(),
            Refusal::Store(error) => error.into(),
        }
    }
}
