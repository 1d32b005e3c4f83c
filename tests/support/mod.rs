//! A Supabase project for each test: real Postgres and PostgREST, and the real binary.
//!
//! Only Dodo and Supabase's gateway are stand-ins.

#![allow(dead_code, reason = "the tests and the benchmark each use a part")]

pub mod app;
pub mod console;
pub mod database;
pub mod dodo;
pub mod events;
pub mod gateway;
pub mod history;
pub mod jumble;
pub mod life;
pub mod project;
pub mod service;
#[path = "../../src/local/simulator/mod.rs"]
pub mod simulator;
#[path = "../../src/local/stack/mod.rs"]
pub mod stack;
pub mod teams;
pub mod tokens;

use std::time::{Duration, Instant};

use poem::{Endpoint, Server, listener::TcpAcceptor};
use proptest::{
    strategy::{Strategy, ValueTree},
    test_runner::{Config, RngSeed, TestRunner},
};

/// Waits for something that another process does. The limit only keeps a failure from hanging.
pub async fn until(what: &str, mut is_done: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !is_done().await {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

/// Endless values, the same for the same seed.
pub fn draw<S: Strategy>(seed: u64, strategy: S) -> impl Iterator<Item = S::Value> {
    let mut runner = TestRunner::new(Config { rng_seed: RngSeed::Fixed(seed), ..Config::default() });
    std::iter::repeat_with(move || strategy.new_tree(&mut runner).unwrap().current())
}

pub fn http() -> reqwest::Client {
    // Without roots, which take long to load and which loopback does not need.
    reqwest::Client::builder().no_proxy().tls_certs_only([]).timeout(Duration::from_secs(60)).build().unwrap()
}

/// Serves until the test ends. Returns the URL.
pub async fn serve(endpoint: impl Endpoint + 'static) -> String {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(Server::new_with_acceptor(TcpAcceptor::from_tokio(listener).unwrap()).run(endpoint));
    url
}
