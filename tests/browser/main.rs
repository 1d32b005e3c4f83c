//! The client's elements, the demo page, CORS and `/docs` in headless Chromium. A plain `cargo test` leaves
//! this out: run `cargo test --test browser`, with `chromedriver` on PATH or named in `CHROMEDRIVER_BIN`.

mod consent;
mod console;
mod demo;
mod elements;
mod origins;
mod outcomes;
mod pricing;
#[path = "../support/mod.rs"]
mod support;
mod teams;
mod visit;
