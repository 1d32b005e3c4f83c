//! The user whom an operator names, by their id or their login address.

use anyhow::bail;

use crate::{auth::TEAM_PREFIX, store::Store};

pub async fn resolve(store: &Store, named: &str) -> anyhow::Result<String> {
    if !named.contains('@') || named.starts_with(TEAM_PREFIX) {
        return Ok(named.into());
    }
    match &store.find_users(named).await?[..] {
        [only] => Ok(only.clone()),
        [] => bail!("no user of Supabase Auth has the address {named}. Give their id; `show {named}` may find it"),
        several => bail!("several users have the address {named}. Give one of their ids: {}", several.join(", ")),
    }
}
