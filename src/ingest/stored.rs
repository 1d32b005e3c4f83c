//! Sets an imported row against the one that is stored.

use serde_json::{Value, value::RawValue};

use super::{
    Failure,
    columns::{Kind, columns, time},
    row::{Cell, Row},
};
use crate::dodo::{
    Object, days_in, has_ended,
    json::{Fields, check_limits, fingerprint},
};

/// What importing one object did, or would do.
pub enum Change {
    Added,
    /// With the columns that differed.
    Corrected(Vec<&'static str>),
    /// It matched, or a newer webhook had already been applied.
    Unchanged,
    Failed(Failure),
}

pub struct Stored<'a>(Fields<'a>);

impl<'a> Stored<'a> {
    /// What to select.
    pub fn columns(object: Object) -> String {
        let has_owner = matches!(object, Object::Customer | Object::Subscription | Object::Payment);
        let names = columns(object).iter().map(|column| column.name).chain(["event_at"]);
        Vec::from_iter(names.chain(has_owner.then_some("claimed_user_id,is_erased"))).join(",")
    }

    pub fn keyed(object: Object, row: &'a RawValue) -> Option<(String, Self)> {
        let fields = Fields::of(row, |_| true);
        Some((fields.scalar(object.key_column()).as_str()?.to_owned(), Self(fields)))
    }

    pub fn has(&self, column: &str) -> bool {
        self.0.raw(column).is_some_and(|raw| raw.get() != "null")
    }

    fn holds(&self, column: &str, kind: Kind, cell: &Cell) -> bool {
        match cell {
            // An erasure has emptied it or cut it down, and does so again at each write.
            _ if self.0.scalar("is_erased") == true && (matches!(cell, Cell::Json(_)) || !self.has(column)) => true,
            Cell::Json(new) => self
                .0
                .raw(column)
                .is_some_and(|old| check_limits(old.get()).is_ok() && fingerprint(old) == fingerprint(new)),
            Cell::Scalar(new) => kind.read(&self.0.scalar(column)).as_ref() == Some(new),
        }
    }
}

pub fn compare(row: &Row, stored: Option<&Stored>) -> Change {
    let Some(stored) = stored else { return Change::Added };
    if time(&stored.0.scalar("event_at")).is_some_and(|stored_at| stored_at > row.version.0) {
        return Change::Unchanged;
    }
    let differs = |(name, cell): &&(&str, Cell)| match columns(row.object).iter().find(|column| column.name == *name) {
        Some(column) => !stored.holds(name, column.kind, cell),
        None => {
            *name == "claimed_user_id"
                && !matches!(cell, Cell::Scalar(Value::Null))
                && !stored.holds(name, Kind::Text, cell)
        }
    };
    let corrected: Vec<_> = row.cells.iter().filter(differs).map(|(name, _)| *name).collect();
    if corrected.is_empty() { Change::Unchanged } else { Change::Corrected(corrected) }
}

/// Whether a list's item leaves out something that matters, so that the whole object is worth a call.
pub fn lacks_something(row: &Row, stored: Option<&Stored>) -> bool {
    let is_listed = |column| row.column_names().any(|name| name == column);
    match row.object {
        Object::Payment if row.get("status") == "succeeded" => {
            let lacks = |column| !is_listed(column) && !stored.is_some_and(|stored| stored.has(column));
            let may_be_a_card_check =
                is_listed("charge_type") && row.get("charge_type").is_null() && row.get("total_amount") != 0;
            // A lifetime purchase or a pack is known by its cart.
            row.get("subscription_id").is_null() && lacks("product_cart")
                || may_be_a_card_check && lacks("is_update_payment_method")
        }
        // A call for each would take hours. A first addon shows in the price or the billing date.
        Object::Subscription if !is_listed("addons") => {
            let addons = stored.and_then(|stored| stored.0.raw("addons"));
            let has_addons = addons.is_some_and(|addons| !matches!(addons.get(), "null" | "[]"));
            let lacks_its_end = is_near_the_end_of_its_term(row) == Some(true)
                && !stored.is_some_and(|stored| stored.has("expires_at"));
            (has_addons || lacks_its_end) && !row.get("status").as_str().is_some_and(has_ended)
                // Rows from before schema version 4 all lack their card.
                || matches!(compare(row, stored), Change::Corrected(columns) if columns != ["payment_method_id"])
        }
        _ => false,
    }
}

/// Within a week, which is more than `days_in` can be off by.
fn is_near_the_end_of_its_term(row: &Row) -> Option<bool> {
    let term =
        days_in(row.get("subscription_period_interval").as_str()?, row.get("subscription_period_count").as_i64()?)?;
    let billed = time(row.get("next_billing_date"))? - time(row.get("created_at"))?;
    Some(billed.num_days() as f64 + 7.0 >= term)
}
