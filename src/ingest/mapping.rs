//! Turns one of Dodo's objects, from a webhook or from its API, into rows.

use chrono::{DateTime, Utc};
use serde_json::{Value, value::RawValue};

use super::{
    columns::{Column, Kind, Need, columns, time, time_value},
    row::{Cell, Row},
    status,
};
use crate::dodo::{
    Object,
    event::Event,
    json::{self, Fields},
    owner_keys::OwnerKeys,
};

/// Dodo allows 500 characters. A longer value is no user id, and might not fit an index entry.
const MAX_USER_ID_BYTES: usize = 2000;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Unmappable {
    #[error("{0} is missing")]
    Missing(String),
    #[error("{0} must be {1}")]
    Unreadable(String, &'static str),
}

#[derive(Clone, Copy, PartialEq)]
enum Origin<'a> {
    /// The whole object: what it lacks is null. With the last part of the event's type.
    Webhook(&'a str),
    /// Lists leave fields out, so what it lacks stays as stored.
    Api,
}

/// The rows of an event that we mirror: its object, and the customer inside if there is one. Other
/// events give none, since their `customer` may be partial. `logged_at` counts only if it has no timestamp.
pub fn from_event(event: &Event, logged_at: DateTime<Utc>, owner_keys: &OwnerKeys) -> Result<Vec<Row>, Unmappable> {
    let Some((object, name)) = Object::of_event(&event.event_type) else { return Ok(Vec::new()) };
    let at = match event.timestamp() {
        Value::Null => logged_at,
        timestamp => {
            time(&timestamp).ok_or_else(|| Unmappable::Unreadable("timestamp".into(), Kind::Time.description()))?
        }
    };

    let source = Source::of(object, &event.data);
    let mut row = source.row(object, at, Origin::Webhook(name), owner_keys)?;
    // As the starter keeps it.
    row.cells.extend((object == Object::Payment).then(|| ("webhook_data", Cell::Json(event.whole_body()))));
    let rows = source.customer_row(at, Origin::Webhook("")).into_iter().chain([row]);
    Ok(rows.map(Row::with_tiebreak).collect())
}

/// The row of an object read at `at`, and one for the customer inside. Both lose every tie.
pub fn from_api(
    object: Object,
    item: &RawValue,
    at: DateTime<Utc>,
    owner_keys: &OwnerKeys,
) -> Result<(Row, Option<Row>), Unmappable> {
    json::check_limits(item.get())
        .map_err(|_| Unmappable::Unreadable("the object".into(), "JSON that Postgres can store"))?;
    let source = Source::of(object, item);
    // This copy of the customer may be stale, so it is dated to fill a gap and no more.
    Ok((source.row(object, at, Origin::Api, owner_keys)?, source.customer_row(DateTime::UNIX_EPOCH, Origin::Api)))
}

/// The fields that some column takes.
struct Source<'a> {
    own: Fields<'a>,
    customer: Fields<'a>,
}

impl<'a> Source<'a> {
    fn of(object: Object, data: &'a RawValue) -> Self {
        let has = |object, name: &str| columns(object).iter().any(|column| column.field == name);
        let own = Fields::of(data, |name| matches!(name, "customer" | "metadata") || has(object, name));
        let customer = Fields::of(own.raw("customer").unwrap_or(RawValue::NULL), |name| has(Object::Customer, name));
        Self { own, customer }
    }

    fn row(
        &self,
        object: Object,
        at: DateTime<Utc>,
        origin: Origin,
        owner_keys: &OwnerKeys,
    ) -> Result<Row, Unmappable> {
        let mut row = map(object, at, origin, |path| match path.strip_prefix("customer.") {
            Some(name) => self.customer.raw(name),
            None => self.own.raw(path),
        })?;
        match (object, self.named_user(owner_keys)) {
            (Object::Subscription | Object::Payment, named) => {
                let claimed_at = Cell::Scalar(named.as_ref().map(|_| time_value(at)).into());
                row.cells.extend([("claimed_user_id", Cell::Scalar(named.into())), ("claimed_at", claimed_at)]);
            }
            (Object::Customer, Some(named)) => row.cells.push(("claimed_user_id", Cell::Scalar(named.into()))),
            _ => {}
        }
        Ok(row)
    }

    fn named_user(&self, owner_keys: &OwnerKeys) -> Option<String> {
        let metadata = Fields::of(self.own.raw("metadata")?, |name| owner_keys.contains(name));
        owner_keys.iter().find_map(|key| match metadata.scalar(key) {
            Value::String(id) if !id.trim().is_empty() && id.len() <= MAX_USER_ID_BYTES => Some(id),
            Value::Number(id) => Some(id.to_string()),
            _ => None,
        })
    }

    fn customer_row(&self, at: DateTime<Utc>, origin: Origin) -> Option<Row> {
        map(Object::Customer, at, origin, |name| self.customer.raw(name)).ok()
    }
}

fn map<'a>(
    object: Object,
    at: DateTime<Utc>,
    origin: Origin,
    field: impl Fn(&str) -> Option<&'a RawValue>,
) -> Result<Row, Unmappable> {
    let mut cells = Vec::with_capacity(columns(object).len() + 4);
    for column in columns(object) {
        let given = field(column.field);
        let mut value = match given {
            Some(raw) if column.kind == Kind::Json && raw.get() != "null" => {
                cells.push((column.name, Cell::Json(raw.to_owned())));
                continue;
            }
            _ => read(column, given.map_or(Value::Null, json::scalar))?,
        };
        // The name is only a fallback: `data` can be newer than the event that carries it.
        if let Origin::Webhook(name) = origin
            && value.is_null()
            && column.name == status::column(object)
        {
            value = status::implied_by(object, name).into();
        }
        // The API may show these two as null when it merely does not know them.
        let is_unknown = origin == Origin::Api
            && value.is_null()
            && (given.is_none()
                || column.name == "past_due_ends_at"
                || (object, column.name) == (Object::Payment, "status"));
        if value.is_null() && column.need == Need::Required && !(is_unknown && given.is_some()) {
            return Err(Unmappable::Missing(format!("data.{}", column.field)));
        }
        if !is_unknown {
            cells.push((column.name, Cell::Scalar(value)));
        }
    }
    Ok(Row { object, cells, version: (at, String::new()) })
}

fn read(column: &Column, field: Value) -> Result<Value, Unmappable> {
    match column.kind.read(&field) {
        Some(value) => Ok(value),
        None if column.need == Need::Loose => Ok(Value::Null),
        None => Err(Unmappable::Unreadable(format!("data.{}", column.field), column.kind.description())),
    }
}
