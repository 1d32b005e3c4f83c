//! Everything for trying the service on one machine, with no account anywhere.

mod demo;
pub mod dev;
mod dodo;
mod migrate;
pub mod sample;
pub mod send;
mod simulator;
mod stack;
pub mod state;
