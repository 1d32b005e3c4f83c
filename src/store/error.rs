//! Failed PostgREST calls, sorted by what to do about them. The code decides, since the status of
//! one error differs between PostgREST versions.

use reqwest::StatusCode;
use serde_json::Value;

pub const NO_SETTINGS: &str = "no settings";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// Worth another try, though the call may have committed.
    Transient,
    /// The key, schema or project is wrong, unless the call works with nothing in it.
    Setup,
    /// The database will never take what was sent.
    Rejected,
}

/// `message` may quote a row, so it is for the operator's terminal and the event log. Logs get
/// `code`, and replies get neither.
#[derive(Clone, Debug, thiserror::Error)]
#[error("PostgREST: {message} ({code})")]
pub struct StoreError {
    pub fault: Fault,
    pub code: String,
    pub message: String,
}

impl Fault {
    pub fn label(self) -> &'static str {
        match self {
            Self::Transient => "transient",
            Self::Setup => "setup",
            Self::Rejected => "rejected",
        }
    }

    fn of(status: StatusCode, code: Option<&str>) -> Self {
        let Some(code) = code else {
            return match status.as_u16() {
                413 => Self::Rejected,
                540 => Self::Setup, // Supabase: the project is paused
                408 | 429 | 500.. => Self::Transient,
                _ => Self::Setup,
            };
        };
        match code.as_bytes() {
            // PGRST303 is "JWT issued at future", which hosted projects raise now and then.
            b"PGRST303" | [b'P', b'G', b'R', b'S', b'T', b'0', ..] => Self::Transient,
            b"55P03" | b"40001" | b"40P01" => Self::Transient,
            b"PGRST100" | b"PGRST102" => Self::Rejected,
            [b'P', b'G', b'R', b'S', b'T', ..] => Self::Setup,
            _ => match code.get(..2) {
                Some("08" | "53" | "57" | "58") => Self::Transient,
                Some("25" | "28" | "3D" | "3F" | "40" | "42" | "55" | "XX") => Self::Setup,
                // Bad values and broken constraints, and whatever a trigger of the app's raises.
                _ => Self::Rejected,
            },
        }
    }
}

impl StoreError {
    pub(super) fn from_reply(status: StatusCode, body: &[u8]) -> Self {
        // A gateway's errors may be HTML, empty, or without a code.
        let reply: Value = serde_json::from_slice(body).unwrap_or_default();
        let is_code = |code: &&str| {
            (code.len() == 5 || code.len() == 8 && code.starts_with("PGRST"))
                && code.bytes().all(|b| b.is_ascii_alphanumeric())
        };
        let code = reply["code"].as_str().filter(is_code);
        let message = reply["message"].as_str().or(status.canonical_reason()).unwrap_or("request failed");
        Self {
            fault: Fault::of(status, code),
            code: code.map_or_else(|| format!("HTTP {}", status.as_u16()), str::to_owned),
            message: message.chars().filter(|c| *c != '\0').take(500).collect(),
        }
    }

    pub(super) fn from_transport(error: reqwest::Error) -> Self {
        let code = if error.is_timeout() { "timeout" } else { "connection" };
        Self { fault: Fault::Transient, code: code.into(), message: crate::http::root_cause(error) }
    }

    pub(super) fn out_of_time() -> Self {
        Self { fault: Fault::Transient, code: "timeout".into(), message: "it did not answer in time".into() }
    }

    pub(super) fn unexpected(why: impl ToString) -> Self {
        Self::setup("unexpected reply", why)
    }

    /// And not from a gateway.
    pub fn is_from_database(&self) -> bool {
        !self.code.starts_with("HTTP ")
    }

    pub(super) fn is_lock_timeout(&self) -> bool {
        self.code == "55P03"
    }

    /// As in a copy of the schema without its rows.
    pub fn no_settings() -> Self {
        Self::setup(NO_SETTINGS, "billing_settings has no row")
    }

    pub fn setup(code: &str, message: impl ToString) -> Self {
        Self { fault: Fault::Setup, code: code.into(), message: message.to_string() }
    }
}

#[cfg(test)]
mod tests {
    use super::{Fault::*, *};

    #[test]
    fn the_code_decides_before_the_status() {
        for (status, code, expected) in [
            (500, "21000", Rejected),
            (500, "54000", Rejected),
            (400, "P0001", Rejected),
            (409, "23505", Rejected),
            (401, "PGRST303", Transient),
            (504, "PGRST003", Transient),
            (500, "40P01", Transient),
            (500, "57014", Transient),
            (400, "57P01", Transient),
            (401, "PGRST301", Setup),
            (400, "PGRST204", Setup),
            (403, "42501", Setup),
            (405, "25006", Setup),
        ] {
            let body = format!(r#"{{"code":"{code}"}}"#);
            assert_eq!(
                StoreError::from_reply(StatusCode::from_u16(status).unwrap(), body.as_bytes()).fault,
                expected,
                "{code}"
            );
        }
    }

    #[test]
    fn without_a_code_the_status_decides() {
        for (status, expected) in
            [(502, Transient), (522, Transient), (429, Transient), (540, Setup), (401, Setup), (302, Setup)]
        {
            assert_eq!(
                StoreError::from_reply(StatusCode::from_u16(status).unwrap(), b"<html>").fault,
                expected,
                "{status}"
            );
        }
    }
}
