//! A webhook's body, split as the log stores it. `data` stays text until it is mapped to rows.

use serde::{Deserialize, Serialize};
use serde_json::{Value, value::RawValue};

use super::json::{self, Fields};

/// The longest id or type we take. Dodo's are a tenth of this, and an index entry has a limit.
pub const MAX_ID_BYTES: usize = 255;

#[derive(Debug, Serialize, Deserialize)]
pub struct Event {
    pub webhook_id: String,
    pub event_type: String,
    pub data: Box<RawValue>,
    /// The body's other fields, such as `timestamp`.
    pub envelope: Box<RawValue>,
}

#[derive(Debug, thiserror::Error)]
pub enum NotAnEvent {
    #[error("webhook-id is longer than {MAX_ID_BYTES} bytes")]
    LongId,
    #[error("the body is not an event: {0}")]
    Excess(#[from] json::Excess),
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
        let text = json::storable(body);
        json::check_limits(&text)?;
        let (mut event_type, mut data, mut others) = (None, None, String::new());
        json::for_each_field(&text, |name, value| match &*name {
            "type" => event_type = serde_json::from_str::<String>(value.get()).ok(),
            "data" => data = Some(value),
            _ => others += &format!(",{}:{value}", Value::from(name)),
        })?;
        Ok(Self {
            webhook_id: webhook_id.to_owned(),
            event_type: event_type.filter(|name| (1..=MAX_ID_BYTES).contains(&name.len())).ok_or(NotAnEvent::Type)?,
            data: data.filter(|raw| raw.get().starts_with('{')).ok_or(NotAnEvent::Data)?.to_owned(),
            envelope: RawValue::from_string(format!("{{{}}}", others.trim_start_matches(',')))?,
        })
    }

    /// Null if it has none.
    pub fn timestamp(&self) -> Value {
        Fields::of(&self.envelope, |name| name == "timestamp").scalar("timestamp")
    }

    /// The event as Dodo sent it.
    pub fn whole_body(&self) -> Box<RawValue> {
        let others = self.envelope.get().strip_prefix('{').unwrap_or("}").trim_start();
        let (event_type, comma) =
            (Value::from(self.event_type.as_str()), if others.starts_with('}') { "" } else { "," });
        RawValue::from_string(format!(r#"{{"type":{event_type},"data":{}{comma}{others}"#, self.data))
            .unwrap_or_default()
    }

    /// Roughly the bytes it adds to a request.
    pub fn size(&self) -> usize {
        self.data.get().len() + self.envelope.get().len()
    }
}
