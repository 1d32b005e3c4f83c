//! Keeps a Supabase project in step with Dodo Payments and tells the frontend what the signed-in
//! user has paid for.
//!
//! The product is the `dodo-supabase` command and its HTTP API; [`run`] is its entry point.
//! `docs/architecture.md` follows a delivery and a read through these modules.

mod account;
mod api;
mod auth;
mod batch;
mod changes;
mod cli;
mod digest;
mod dodo;
mod dropped;
mod erasure;
mod gate;
mod http;
mod ingest;
mod local;
mod metrics;
mod patience;
mod schema;
mod selling;
mod settings;
mod store;
mod upkeep;
mod users;

pub use cli::run;
