//! Starts the simulator for `dev`.

use std::{net::Ipv4Addr, sync::Arc};

use anyhow::Context;
use poem::{Server, listener::TcpAcceptor};
use tokio::net::TcpListener;

use super::{simulator::Simulator, stack::postgres::Address, state::State};

/// Returns it with its address. It runs until the process ends.
pub async fn start(state: &State, api_key: &str, database: &Address) -> anyhow::Result<(Arc<Simulator>, String)> {
    let is_new = !state.simulator_file().exists();
    let simulator =
        Simulator::open(api_key.into(), Some(state.simulator_file())).context("`dev --reset` starts afresh")?;
    if is_new {
        // A database that was there before it has purchases that it must know.
        let log = "select event_type, data::text from public.webhook_events where processed order by created_at";
        let events = database.connect("postgres", "postgres").await?.query(log, &[]).await?;
        simulator.change(|world| {
            for event in events {
                world.remember(event.get(0), &serde_json::from_str(event.get(1)).unwrap_or_default());
            }
        });
    }

    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let url = format!("http://{}", listener.local_addr()?);
    tokio::spawn(Server::new_with_acceptor(TcpAcceptor::from_tokio(listener)?).run(simulator.clone().endpoint()));
    let courier = simulator.clone();
    tokio::spawn(async move { courier.keep_delivering().await });
    Ok((simulator, url))
}
