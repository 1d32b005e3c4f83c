//! The product as its users meet it: through HTTP, the command line and the tables.

mod access;
mod adoption;
mod allowances;
mod attach;
mod batching;
mod cancelling;
mod catalog;
mod changes;
mod changing;
mod commands;
mod console;
mod console_actions;
mod deliveries;
mod dev;
mod dev_guard;
mod doctor;
mod dodo_limits;
mod ended_links;
mod erasure;
mod faults;
mod fields;
mod grants;
mod healing;
mod history;
mod installing;
mod invoices;
mod issuers;
mod layout;
mod lifetime;
mod limits;
mod linking;
mod monitoring;
mod neighbours;
mod notices;
mod offers;
mod ordering;
mod owners;
mod packs;
mod paid_periods;
mod passes;
mod prices;
mod random_erasures;
mod random_histories;
mod random_ledgers;
mod random_offers;
mod random_purchases;
mod random_teams;
mod recipes;
mod remedies;
mod revenue;
mod reversals;
mod rows_read;
mod scheduling;
mod schema;
mod seats;
mod security;
mod selling_recipes;
mod setup;
mod shop;
mod show;
mod simulator;
mod spec;
mod stale_imports;
#[path = "../support/mod.rs"]
mod support;
mod switching;
mod sync;
mod teams;
mod upgrade;
mod usage;
mod windows;

/// What nearly every test uses.
mod prelude {
    pub use futures_util::future::join_all;
    pub use serde_json::{Value, json};

    pub use crate::support::{
        database::Database,
        dodo::{Dodo, submit_form},
        events::{DAY, Event, HOUR, at},
        gateway::{Fault, Gate},
        project::Project,
        service::{Ran, Reply, send},
        until,
    };
}
