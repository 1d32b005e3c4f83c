//! A webhook's body, split as the log stores it. `data` stays text until it is mapped to rows.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::json;

/// The longest id or type we take. Dodo's are a tenth of this, and an index entry has a limit.
pub const MAX_ID_BYTES: usize = 255;

#[derive(Debug, Serialize, Deserialize)]
pub struct Event {
    pub webhook_id: String,
    pub event_type: String,
    pub data: Box<RawValue>,
    /// The body's other fields, such as `timestamp`.
    pub envelope: BTreeMap<String, Box<RawValue>>,
}

#[derive(Debug, thiserror::Error)]
pub enum NotAnEvent {
    #[error("webhook-id is longer than {MAX_ID_BYTES} bytes")]
    LongId,
    #[error("the body is not an event: {0}")]
    TooDeep(#[from] json::TooDeep),
    #[error("the body is not a JSON object (line {}, column {})", .0.line(), .0.column())]
    Syntax(#[from] serde_json::Error),
    #[error("the body is not an event: `type` must be text of 1 to {MAX_ID_BYTES} bytes")]
    Type,
    #[error("the body is not an event: `data` must be an object")]
    Data,
}

impl Event {
    pub fn parse(webhook_id: &str, body: &[u8]) -> Result<Self, NotAnEvent> {
        if webhook_id.len() > MAX_ID_BYTES {
            return Err(NotAnEvent::LongId);
        }
        let mut envelope: BTreeMap<String, Box<RawValue>> = serde_json::from_str(&json::storable(body)?)?;
        let event_type = envelope
            .remove("type")
            .and_then(|raw| serde_json::from_str::<String>(raw.get()).ok())
            .filter(|name| (1..=MAX_ID_BYTES).contains(&name.len()))
            .ok_or(NotAnEvent::Type)?;
        let data = envelope.remove("data").filter(|raw| raw.get().starts_with('{')).ok_or(NotAnEvent::Data)?;
        Ok(Self { webhook_id: webhook_id.to_owned(), event_type, data, envelope })
    }

    /// Roughly the bytes it adds to a request.
    pub fn size(&self) -> usize {
        self.data.get().len() + self.envelope.iter().map(|(key, value)| key.len() + value.get().len()).sum::<usize>()
    }
}
