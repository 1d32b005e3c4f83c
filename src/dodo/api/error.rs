//! Failed calls to Dodo. None holds Dodo's message, which may quote a buyer's details.

use std::time::Duration;

use reqwest::{Method, StatusCode};
use serde::Deserialize;

#[derive(Debug, thiserror::Error)]
pub enum ApiError {
    #[error("Dodo could not be reached: {0}")]
    Unreachable(String),
    #[error("Dodo answered {status}{}", code.as_ref().map(|code| format!(" ({code})")).unwrap_or_default())]
    Refused { status: StatusCode, code: Option<String> },
    #[error("Dodo answered {status}: DODO_PAYMENTS_API_KEY {}lacks {permission}", if *status == 401 { "is wrong, as the other mode's is, or " } else { "" })]
    Forbidden { status: StatusCode, permission: String },
    #[error("Dodo answered 403 ({0}): the business may not do this now, whatever the key")]
    Barred(String),
    #[error("Dodo's rate limit is used up for now")]
    Busy { wait: Option<Duration> },
    #[error("the database, which counts calls to Dodo, failed ({0})")]
    Uncounted(String),
    #[error("Dodo's reply lacks what its API promises")]
    Unreadable,
    #[error("Dodo lists no more pages of payments, also when asked for a shorter span of time")]
    Unpageable,
}

impl ApiError {
    /// `resource` is the first part of the call's path.
    pub(super) fn of_reply(method: &Method, resource: &str, status: StatusCode, body: &[u8]) -> Self {
        #[derive(Deserialize)]
        struct Reply {
            code: String,
        }
        let is_word = |code: &String| code.len() <= 64 && code.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        let code = serde_json::from_slice(body).ok().map(|reply: Reply| reply.code).filter(is_word);
        let is_write = method != Method::GET;
        match status {
            StatusCode::FORBIDDEN if code.as_deref() == Some("IP_ADDRESS_NOT_ALLOWED") => {
                Self::Forbidden { status, permission: "this machine's address in its list of allowed IPs".into() }
            }
            StatusCode::FORBIDDEN if let Some(code) = code.as_ref().filter(|code| is_about_the_business(code)) => {
                Self::Barred(code.clone())
            }
            // Dodo does not document the code for a customer whom you have blocked.
            StatusCode::FORBIDDEN
                if code.as_ref().is_some_and(|code| code.contains("BLOCK") || code.contains("CUSTOMER")) =>
            {
                Self::Refused { status, code }
            }
            // An older read-only key gets 401 to a write.
            _ if status == StatusCode::FORBIDDEN || status == StatusCode::UNAUTHORIZED && is_write => {
                let access = if is_write { "write" } else { "read" };
                Self::Forbidden { status, permission: format!("{access} permission for {}", in_dashboard(resource)) }
            }
            _ => Self::Refused { status, code },
        }
    }

    /// Whether the same call might work later.
    pub fn may_pass(&self) -> bool {
        match self {
            Self::Unreachable(_) | Self::Busy { .. } | Self::Uncounted(_) => true,
            Self::Refused { status, .. } => status.is_server_error(),
            Self::Forbidden { .. } | Self::Barred(_) | Self::Unreadable | Self::Unpageable => false,
        }
    }

    /// Dodo did nothing, and is not merely busy with the same request.
    pub fn is_final_refusal(&self) -> bool {
        let Self::Refused { status, code } = self else {
            return matches!(self, Self::Forbidden { .. } | Self::Barred(_));
        };
        let is_about_a_charge =
            code.as_ref().is_some_and(|code| code.contains("PLAN_CHANGE") || code.contains("PAYMENT"));
        status.is_client_error() && (*status != StatusCode::CONFLICT || is_about_a_charge)
    }

    pub fn is_not_found(&self) -> bool {
        matches!(self, Self::Refused { status: StatusCode::NOT_FOUND, .. })
    }
}

/// Such as `MERCHANT_NOT_LIVE` and `BUSINESS_ARCHIVED`.
fn is_about_the_business(code: &str) -> bool {
    code.starts_with("MERCHANT_") || code.starts_with("BUSINESS_")
}

fn in_dashboard(resource: &str) -> String {
    match resource {
        "checkouts" => "Checkout Sessions".into(),
        _ => resource[..1].to_uppercase() + &resource[1..],
    }
}
