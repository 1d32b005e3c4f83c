//! Turns one of Dodo's objects, from a webhook or from its API, into a versioned row.

use chrono::{DateTime, Utc};
use serde::{Serialize, Serializer};
use serde_json::{Map, Value, value::RawValue};
use sha2::{Digest, Sha256};

use super::{
    columns::{Column, Kind, Need, columns, time, time_value},
    status,
};
use crate::dodo::{Object, event::Event};

/// Dodo allows 500 characters. A longer value is no user id, and might not fit an index entry.
const MAX_USER_ID_BYTES: usize = 2000;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Unmappable {
    #[error("{0} is missing")]
    Missing(String),
    #[error("{0} must be {1}")]
    Unreadable(String, &'static str),
}

pub struct Row {
    pub object: Object,
    /// The columns to write. One that is not here keeps its stored value.
    pub values: Vec<(&'static str, Value)>,
    /// When, then the tiebreak. The database keeps the row with the greatest.
    pub version: (DateTime<Utc>, String),
}

#[derive(Clone, Copy, PartialEq)]
enum Origin {
    /// The whole object: what it lacks is null.
    Webhook,
    /// Lists leave fields out, so what it lacks stays as stored.
    Api,
}

impl Row {
    /// The rows of an event: its object if we mirror it, and the customer inside if there is one.
    pub fn from_event(event: &Event, logged_at: DateTime<Utc>, user_id_key: &str) -> Result<Vec<Self>, Unmappable> {
        let mirrored = Object::of_event(&event.event_type);
        let (mut data, at) = match parse(&event.data, "data").and_then(|data| Ok((data, event_time(event, logged_at)?)))
        {
            Err(_) if mirrored.is_none() => return Ok(Vec::new()),
            parsed => parsed?,
        };

        let mut rows = Vec::from_iter(Self::map(Object::Customer, &data["customer"], at, Origin::Webhook).ok());
        if let Some((object, name)) = mirrored {
            let body = (object == Object::Payment).then(|| whole_body(event, &data));
            status::fill_from_event_name(object, name, &mut data);
            let mut row = Self::map(object, &data, at, Origin::Webhook)?;
            row.values.extend(body.map(|body| ("webhook_data", body)));
            row.add_claim(user_id_key);
            rows.push(row);
        }
        Ok(rows.into_iter().map(Self::with_tiebreak).collect())
    }

    /// The row of an object read at `at`, and one for the customer inside. Both lose every tie.
    pub fn from_api(
        object: Object,
        item: &RawValue,
        at: DateTime<Utc>,
        user_id_key: &str,
    ) -> Result<(Self, Option<Self>), Unmappable> {
        let data = parse(item, "the object")?;
        let mut row = Self::map(object, &data, at, Origin::Api)?;
        row.add_claim(user_id_key);
        // This copy of the customer may be stale, so it is dated to fill a gap and no more.
        let customer = Self::map(Object::Customer, &data["customer"], DateTime::UNIX_EPOCH, Origin::Api).ok();
        Ok((row, customer))
    }

    fn map(object: Object, data: &Value, at: DateTime<Utc>, origin: Origin) -> Result<Self, Unmappable> {
        let mut values = Vec::with_capacity(columns(object).len() + 4);
        for column in columns(object) {
            let field = column.field.split('.').try_fold(data, |value, key| value.get(key));
            let value = read(column, field.unwrap_or(&Value::Null))?;
            // The API may show these two as null when it merely does not know them.
            let is_unknown = origin == Origin::Api
                && value.is_null()
                && (field.is_none()
                    || column.name == "past_due_ends_at"
                    || (object, column.name) == (Object::Payment, "status"));
            if value.is_null() && column.need == Need::Required && !(is_unknown && field.is_some()) {
                return Err(Unmappable::Missing(format!("data.{}", column.field)));
            }
            if !is_unknown {
                values.push((column.name, value));
            }
        }
        Ok(Self { object, values, version: (at, String::new()) })
    }

    fn add_claim(&mut self, user_id_key: &str) {
        if matches!(self.object, Object::Subscription | Object::Payment) {
            let named = match &self.get("metadata")[user_id_key] {
                Value::String(id) if !id.trim().is_empty() && id.len() <= MAX_USER_ID_BYTES => Some(id.clone()),
                Value::Number(id) => Some(id.to_string()),
                _ => None,
            };
            let claimed_at = named.as_ref().map(|_| time_value(self.version.0));
            self.values.extend([("claimed_user_id", named.into()), ("claimed_at", claimed_at.into())]);
        }
    }

    /// Orders rows of one instant whatever their arrival: by stage, then billing period, then content.
    fn with_tiebreak(mut self) -> Self {
        let stage = status::stage(self.object, self.get(status::column(self.object)).as_str().unwrap_or_default());
        let period = time(self.get("next_billing_date")).map_or(0, |date| date.timestamp().max(0));
        let digest = Sha256::digest(serde_json::to_vec(&self.values).unwrap_or_default());
        let content = digest.iter().take(8).fold(0, |content, byte| content << 8 | u64::from(*byte));
        self.version.1 = format!("{stage}-{period:012}-{content:016x}");
        self
    }

    pub fn get(&self, column: &str) -> &Value {
        self.values.iter().find(|(name, _)| *name == column).map_or(&Value::Null, |(_, value)| value)
    }

    pub fn key(&self) -> &str {
        self.values[0].1.as_str().unwrap_or_default()
    }

    pub fn column_names(&self) -> impl Iterator<Item = &'static str> {
        self.values.iter().map(|(name, _)| *name).chain(["event_at", "event_tiebreak"])
    }

    /// Whether writing an older row of the same key could add nothing once this one is stored.
    /// It still can if it ties with this row, names an owner, or tells of a hold or a trial.
    pub fn supersedes(&self, older: &Self) -> bool {
        let adds = match self.object {
            Object::Subscription | Object::Payment => {
                self.version.0 == older.version.0
                    || !older.get("claimed_user_id").is_null()
                    || matches!(self.get("status").as_str(), Some("past_due" | "on_hold"))
                    || older.get("trial_period_days").as_i64() > Some(0)
            }
            _ => false,
        };
        self.version == older.version || !adds
    }
}

/// Nulls are left out: the request names its columns, so a missing key is written as null.
impl Serialize for Row {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let version = [("event_at", time_value(self.version.0)), ("event_tiebreak", self.version.1.as_str().into())];
        let values = self.values.iter().chain(&version).filter(|(_, value)| !value.is_null());
        serializer.collect_map(values.map(|(name, value)| (name, value)))
    }
}

fn parse(raw: &RawValue, name: &str) -> Result<Value, Unmappable> {
    let object = serde_json::from_str(raw.get()).ok().filter(Value::is_object);
    object.ok_or_else(|| Unmappable::Unreadable(name.into(), "an object whose numbers fit 64 bits"))
}

fn read(column: &Column, field: &Value) -> Result<Value, Unmappable> {
    match column.kind.read(field) {
        Some(value) => Ok(value),
        None if column.need == Need::Loose => Ok(Value::Null),
        None => Err(Unmappable::Unreadable(format!("data.{}", column.field), column.kind.description())),
    }
}

fn event_time(event: &Event, logged_at: DateTime<Utc>) -> Result<DateTime<Utc>, Unmappable> {
    let Some(raw) = event.envelope.get("timestamp").filter(|raw| raw.get() != "null") else { return Ok(logged_at) };
    time(&serde_json::from_str(raw.get()).unwrap_or_default())
        .ok_or_else(|| Unmappable::Unreadable("timestamp".into(), Kind::Time.description()))
}

/// The event as Dodo sent it, which is what the starter keeps in `payments.webhook_data`.
fn whole_body(event: &Event, data: &Value) -> Value {
    let rest =
        event.envelope.iter().map(|(key, raw)| (key.clone(), serde_json::from_str(raw.get()).unwrap_or_default()));
    Map::from_iter(rest.chain([("type".into(), event.event_type.as_str().into()), ("data".into(), data.clone())]))
        .into()
}
