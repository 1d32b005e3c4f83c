//! Keeps a Supabase project in step with Dodo Payments and tells the frontend what the signed-in
//! user has paid for.
//!
//! The product is the `dodo-supabase` command and its HTTP API; [`run`] is its entry point.
//! `docs/architecture.md` follows a delivery and a read through these modules.

mod api;
mod auth;
mod background;
mod cli;
mod console;
mod digest;
mod dodo;
mod http;
mod ingest;
mod limits;
mod local;
mod operator;
mod schema;
mod selling;
mod settings;
mod store;
mod telemetry;
mod users;

pub use cli::run;
