//! `console`: serves the operator's pages until it is stopped.

use std::net::Ipv4Addr;

use anyhow::Context;
use tokio::net::TcpListener;

use super::{Project, output::print};
use crate::{
    api::server,
    console::{self, Console},
};

const USUAL_PORT: u16 = 8090;

#[derive(clap::Args)]
pub struct Args {
    /// The port on 127.0.0.1 [default: 8090, or any that is free]
    #[arg(long, value_name = "N")]
    port: Option<u16>,
}

pub async fn run(Args { port }: Args, project: Project) -> anyhow::Result<()> {
    let listener = match port {
        Some(port) => TcpListener::bind((Ipv4Addr::LOCALHOST, port))
            .await
            .with_context(|| format!("cannot listen on port {port}; choose another with --port"))?,
        None => console::listen([USUAL_PORT]).await?,
    };
    let (console, stop) = (Console::new(project, &listener)?, server::stop_signal()?);
    print(&format!("Open this link. It works until you stop the console with Ctrl-C.\n\n  {}\n", console.link()))?;
    console.serve(listener, stop).await;
    Ok(())
}
