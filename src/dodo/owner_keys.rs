//! The keys in Dodo's metadata that name a purchase's owner.

use std::sync::Arc;

pub const DEFAULT: &str = "supabase_user_id";

/// Never empty. The first that names someone counts.
#[derive(Clone)]
pub struct OwnerKeys(Arc<[String]>);

impl OwnerKeys {
    pub fn new<'a>(keys: impl IntoIterator<Item = &'a str>) -> Self {
        let keys: Arc<[String]> = keys.into_iter().map(str::to_owned).collect();
        Self(if keys.is_empty() { [DEFAULT.into()].into() } else { keys })
    }

    /// The one that we write.
    pub fn first(&self) -> &str {
        &self.0[0]
    }

    pub fn iter(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(String::as_str)
    }

    pub fn contains(&self, key: &str) -> bool {
        self.iter().any(|own| own == key)
    }
}
