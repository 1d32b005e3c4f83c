//! What an operator does, whether by a command or in the console.

pub mod doctor;
pub mod explain;
pub mod grants;
pub mod owners;
pub mod repairs;

use crate::{
    dodo::api::{Api, budget::Purpose},
    http,
    ingest::Ingest,
    settings::Settings,
    store::Store,
};

/// What an operator's command works on.
pub struct Project {
    pub settings: Settings,
    pub http: reqwest::Client,
    pub store: Store,
}

impl Project {
    pub fn new(settings: Settings) -> anyhow::Result<Self> {
        let http = http::client(&settings.postgrest_url)?;
        Ok(Self { store: Store::new(http.clone(), &settings).patient(), http, settings })
    }

    pub fn ingest(&self) -> Ingest {
        Ingest::new(self.store.clone(), &self.settings.owner_keys)
    }

    pub fn dodo(&self) -> Option<Api> {
        Some(self.uncounted_dodo()?.counted_by(self.store.clone()))
    }

    /// For a few calls that must work while the database does not.
    pub fn uncounted_dodo(&self) -> Option<Api> {
        Some(Api::new(self.http.clone(), self.settings.dodo.clone()?, Purpose::Bulk))
    }
}
