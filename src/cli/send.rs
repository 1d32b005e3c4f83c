//! `send`: one sample event.

use anyhow::ensure;
use url::Url;

use super::output::{print, printable};
use crate::{
    local::{sample::Sample, send::Sender, state::State},
    settings::Source,
};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    sample: Sample,
    /// A webhook URL other than dev's
    #[arg(long, requires = "secret")]
    url: Option<Url>,
    /// That receiver's whsec_ secret. It is never taken from the settings, which may be a real project's
    #[arg(long, requires = "url")]
    secret: Option<String>,
}

pub async fn run(args: Args, source: &Source) -> anyhow::Result<()> {
    let sender = match args.url.zip(args.secret) {
        Some((url, secret)) => Sender::new(url, &secret, source)?,
        None => Sender::to_dev(&State::locate(source)?)?,
    };
    let (status, reply) = sender.send(&args.sample).await?;
    ensure!(status.is_success(), "{status} {reply}");
    print(&format!("{status} {}\n", printable(&reply)))
}
