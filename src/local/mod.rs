//! Everything for trying the service on one machine, with no account anywhere.

mod attach;
pub mod controls;
mod demo;
pub mod dev;
mod dodo;
mod guard;
mod migrate;
mod own_stack;
mod products;
pub mod sample;
mod sample_year;
pub mod secrets;
pub mod send;
mod simulator;
mod stack;
pub mod state;
