//! A versioned row of a mirrored table.

use chrono::{DateTime, Utc};
use serde::{Serialize, Serializer, ser::SerializeMap};
use serde_json::{Value, value::RawValue};

use super::{
    columns::{time, time_value},
    status,
};
use crate::{
    digest::digest,
    dodo::{Object, json::fingerprint},
};

pub struct Row {
    pub object: Object,
    /// The columns to write. One that is not here keeps its stored value.
    pub cells: Vec<(&'static str, Cell)>,
    /// When, then the tiebreak. The database keeps the row with the greatest.
    pub version: (DateTime<Utc>, String),
}

#[derive(Serialize)]
#[serde(untagged)]
pub enum Cell {
    Scalar(Value),
    /// Only passed on. Never null.
    Json(Box<RawValue>),
}

impl Row {
    /// Orders rows of one instant whatever their arrival: by stage, then billing period, then content.
    pub fn with_tiebreak(mut self) -> Self {
        let stage = status::stage(self.object, self.get(status::column(self.object)).as_str().unwrap_or_default());
        let period = time(self.get("next_billing_date")).map_or(0, |date| date.timestamp().max(0));
        let mut content = Vec::with_capacity(1024);
        for (_, cell) in &self.cells {
            let _ = match cell {
                Cell::Scalar(value) => serde_json::to_writer(&mut content, value),
                Cell::Json(raw) => serde_json::to_writer(&mut content, &fingerprint(raw)),
            };
            content.push(b',');
        }
        self.version.1 = format!("{stage}-{period:012}-{:.16}", digest(content));
        self
    }

    /// Null for a column of JSON.
    pub fn get(&self, column: &str) -> &Value {
        match self.cells.iter().find(|(name, _)| *name == column) {
            Some((_, Cell::Scalar(value))) => value,
            _ => &Value::Null,
        }
    }

    pub fn key(&self) -> &str {
        self.get(self.cells[0].0).as_str().unwrap_or_default()
    }

    pub fn column_names(&self) -> impl Iterator<Item = &'static str> {
        self.cells.iter().map(|(name, _)| *name).chain(["event_at", "event_tiebreak"])
    }
}

/// Nulls are left out: the request names its columns, so a missing key is written as null.
impl Serialize for Row {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut row = serializer.serialize_map(None)?;
        for (name, cell) in self.cells.iter().filter(|(_, cell)| !matches!(cell, Cell::Scalar(Value::Null))) {
            row.serialize_entry(name, cell)?;
        }
        row.serialize_entry("event_at", &time_value(self.version.0))?;
        row.serialize_entry("event_tiebreak", &self.version.1)?;
        row.end()
    }
}
