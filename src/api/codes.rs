//! Tells the OpenAPI spec which statuses and codes each route can fail with.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Mutex, PoisonError},
};

use poem_openapi::{
    registry::{MetaHeader, MetaMediaType, MetaResponse},
    types::Type,
};

use super::error::ErrorBody;
pub use crate::selling::refusal::Rule;
use crate::selling::refusal::{ANONYMOUS, ERASED, NOT_MANAGER, UNKNOWN_TEAM};

pub const fn code(status: u16, code: &'static str, message: &'static str) -> Rule {
    Rule { status, code, message }
}

pub const CORS: &[Rule] = &[code(403, "origin_not_allowed", "`CORS_ORIGINS` lacks the page's origin")];
pub const DATABASE: &[Rule] = &[
    code(503, "database_unavailable", "the database is down or slow, or refuses the service"),
    code(503, "overloaded", "too many requests are waiting"),
];
pub const TOKEN: &[Rule] = &[
    UNKNOWN_TEAM,
    code(401, "invalid_token", "the access token is missing or expired, or does not belong to a user of this project"),
    code(503, "keys_unavailable", "the keys that verify tokens cannot be fetched"),
];
pub const IN_PERSON: &[Rule] =
    &[code(403, "client_not_allowed", "the token is an OAuth client's that `OAUTH_CLIENT_IDS` lacks")];
pub const MANAGER: &[Rule] = &[NOT_MANAGER];
/// For the routes that call Dodo.
pub const BUYER: &[Rule] = &[NOT_MANAGER, ANONYMOUS, ERASED];
pub const BODY: &[Rule] = &[
    code(400, "bad_request", "the body is not as documented"),
    code(408, "body_timeout", "the body took over 5 seconds"),
    code(413, "too_large", "the body is over 16 KiB"),
    code(415, "unsupported_media_type", "the body is not sent as `application/json`"),
];
pub const DODO: &[Rule] = &[
    code(429, "rate_limited", "a user gets a burst of 10 calls to this route, then one every 6 seconds"),
    code(501, "not_configured", "`DODO_PAYMENTS_API_KEY` is not set"),
    code(502, "dodo_failed", "Dodo refused the call or did not answer"),
    code(503, "dodo_busy", "Dodo's rate limit is used up for now"),
];

/// One for each status, with a line for each of its codes.
pub fn responses(groups: &[&[Rule]]) -> Vec<MetaResponse> {
    let mut statuses: BTreeMap<u16, Vec<String>> = BTreeMap::new();
    for Rule { status, code, message } in groups.iter().chain([&CORS]).copied().flatten() {
        statuses.entry(*status).or_default().push(format!("- `{code}`: {message}."));
    }
    statuses.into_iter().map(|(status, lines)| documented(status, lasting(lines.join("\n")))).collect()
}

/// The spec's texts must be static. It is built again and again, so each is kept only once.
fn lasting(text: String) -> &'static str {
    static KEPT: Mutex<BTreeSet<&str>> = Mutex::new(BTreeSet::new());
    let mut kept = KEPT.lock().unwrap_or_else(PoisonError::into_inner);
    let text = kept.get(text.as_str()).copied().unwrap_or_else(|| text.leak());
    kept.insert(text);
    text
}

fn documented(status: u16, description: &'static str) -> MetaResponse {
    let retry_after = matches!(status, 429 | 503).then(|| MetaHeader {
        name: "Retry-After".into(),
        description: Some("Seconds to wait.".into()),
        required: true,
        deprecated: false,
        schema: u32::schema_ref(),
    });
    let content =
        vec![MetaMediaType { content_type: "application/json; charset=utf-8", schema: ErrorBody::schema_ref() }];
    MetaResponse {
        description,
        status: Some(status),
        status_range: None,
        content,
        headers: Vec::from_iter(retry_after),
    }
}

/// Declares an `ApiError` for a route that can fail with these groups of codes.
macro_rules! errors {
    ($visibility:vis $name:ident: $($group:expr),+ $(,)?) => {
        $visibility struct $name($crate::api::error::ApiError);

        impl<E: Into<$crate::api::error::ApiError>> From<E> for $name {
            fn from(error: E) -> Self {
                Self(error.into())
            }
        }

        impl From<$name> for poem::Error {
            fn from(error: $name) -> Self {
                error.0.into()
            }
        }

        impl poem_openapi::ApiResponse for $name {
            fn meta() -> poem_openapi::registry::MetaResponses {
                let responses = $crate::api::codes::responses(&[$($group),+]);
                poem_openapi::registry::MetaResponses { responses }
            }

            fn register(registry: &mut poem_openapi::registry::Registry) {
                <$crate::api::error::ErrorBody as poem_openapi::types::Type>::register(registry);
            }
        }
    };
}
pub(super) use errors;
