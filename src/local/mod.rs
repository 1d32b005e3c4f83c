//! Everything for trying the service on one machine, with no account anywhere.

mod demo;
pub mod dev;
pub mod sample;
pub mod send;
mod stack;
pub mod state;
