//! Reads an object's fields, and leaves their values as text.

use std::{borrow::Cow, fmt};

use serde::{
    Deserialize, Deserializer,
    de::{MapAccess, Visitor},
};
use serde_json::{Value, value::RawValue};

/// Some of an object's fields. Of two with one name the last counts, as in Postgres.
#[derive(Default)]
pub struct Fields<'a>(Vec<(Cow<'a, str>, &'a RawValue)>);

impl<'a> Fields<'a> {
    /// What is no object has none.
    pub fn of(object: &'a RawValue, is_wanted: impl Fn(&str) -> bool) -> Self {
        let mut fields = Self::default();
        let _ = for_each_field(object.get(), |name, value| {
            if is_wanted(&name) {
                match fields.0.iter_mut().find(|(known, _)| *known == name) {
                    Some(field) => field.1 = value,
                    None => fields.0.push((name, value)),
                }
            }
        });
        fields
    }

    pub fn raw(&self, name: &str) -> Option<&'a RawValue> {
        self.0.iter().find(|(known, _)| known == name).map(|(_, value)| *value)
    }

    /// Null if it is missing.
    pub fn scalar(&self, name: &str) -> Value {
        self.raw(name).map_or(Value::Null, scalar)
    }
}

/// An object, an array or a number beyond 64 bits comes back as `[]`, which reads as no scalar.
pub fn scalar(raw: &RawValue) -> Value {
    let parsed = (!raw.get().starts_with(['{', '['])).then(|| serde_json::from_str(raw.get()).ok());
    parsed.flatten().unwrap_or(Value::Array(Vec::new()))
}

/// Fails unless `text` is one object.
pub fn for_each_field<'a>(text: &'a str, visit: impl FnMut(Cow<'a, str>, &'a RawValue)) -> serde_json::Result<()> {
    #[derive(Deserialize)]
    struct Name<'a>(#[serde(borrow)] Cow<'a, str>);
    struct Walk<F>(F);

    impl<'a, F: FnMut(Cow<'a, str>, &'a RawValue)> Visitor<'a> for Walk<F> {
        type Value = ();

        fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
            formatter.write_str("an object")
        }

        fn visit_map<A: MapAccess<'a>>(mut self, mut map: A) -> Result<(), A::Error> {
            while let Some((Name(name), value)) = map.next_entry()? {
                self.0(name, value);
            }
            Ok(())
        }
    }

    let mut parser = serde_json::Deserializer::from_str(text);
    parser.deserialize_map(Walk(visit))?;
    parser.end()
}
