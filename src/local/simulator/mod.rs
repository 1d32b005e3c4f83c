//! A stand-in for Dodo on loopback: its API, its hosted pages and its webhooks.
//!
//! The tests include this folder by path, so it uses nothing else of the crate. That also keeps it
//! from sharing a mistake with the code that it checks.

mod api;
mod charges;
mod checkout;
mod customers;
mod flows;
mod invoices;
mod lists;
pub mod objects;
mod pages;
mod plan_change;
mod webhooks;
pub mod world;

use std::{
    fs,
    io::ErrorKind,
    path::PathBuf,
    sync::{Arc, Mutex, PoisonError},
};

use anyhow::Context;
use poem::{Endpoint, Response, endpoint::make};
use world::World;

pub struct Simulator {
    pub api_key: String,
    world: Mutex<World>,
    /// Where the world outlives a restart.
    file: Option<PathBuf>,
    courier: webhooks::Courier,
}

impl Simulator {
    /// Goes on from `file` if it exists.
    pub fn open(api_key: String, file: Option<PathBuf>) -> anyhow::Result<Arc<Self>> {
        let world = match file.as_ref().map(fs::read) {
            Some(Ok(saved)) => serde_json::from_slice(&saved).context("the simulator's state is damaged")?,
            Some(Err(error)) if error.kind() != ErrorKind::NotFound => {
                Err(error).context("cannot read the simulator's state")?
            }
            _ => World::new(),
        };
        Ok(Arc::new(Self { api_key, world: Mutex::new(world), file, courier: webhooks::Courier::new()? }))
    }

    pub fn endpoint(self: Arc<Self>) -> impl Endpoint<Output = Response> {
        make(move |request| {
            let simulator = self.clone();
            async move {
                match request.uri().path().starts_with(pages::PREFIX) {
                    true => pages::answer(&simulator, request).await,
                    false => api::answer(simulator, request).await,
                }
            }
        })
    }

    pub fn read<T>(&self, look: impl FnOnce(&World) -> T) -> T {
        look(&self.world.lock().unwrap_or_else(PoisonError::into_inner))
    }

    /// One moment in the world's life: the events that it causes share a timestamp.
    pub fn change<T>(&self, act: impl FnOnce(&mut World) -> T) -> T {
        let mut world = self.world.lock().unwrap_or_else(PoisonError::into_inner);
        world.now = chrono::Utc::now();
        let result = act(&mut world);
        if let Some(file) = &self.file {
            let draft = file.with_extension("tmp");
            let saved = serde_json::to_vec(&*world).map_err(Into::into).and_then(|state| fs::write(&draft, state));
            if let Err(error) = saved.and_then(|()| fs::rename(&draft, file)) {
                tracing::warn!(cause = error.to_string(), "cannot save the simulator's state");
            }
        }
        result
    }
}
