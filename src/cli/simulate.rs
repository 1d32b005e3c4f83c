//! `simulate` and `token`: what a developer asks of a running `dev`.

use anyhow::{Context, anyhow, bail, ensure};
use serde_json::{Value, json};

use super::output::{Output, print, printable};
use crate::{
    http,
    local::{controls::Action, sample::DEMO_USER, secrets::Secrets, state::State},
    settings::Source,
};

#[derive(clap::Args)]
pub struct Args {
    /// What happens at Dodo
    action: Action,
    /// The user's id or login e-mail address, or team:ID [default: the demo user]
    user: Option<String>,
    #[command(flatten)]
    output: Output,
}

pub async fn run(Args { action, user, output }: Args, source: &Source) -> anyhow::Result<()> {
    let dev = State::locate(source)?.settings()?;
    let simulator = dev.get("DODO_PAYMENTS_BASE_URL").context("start `dodo-supabase dev` first, without an API key")?;
    let url = format!("{simulator}/simulate/{}", json!(action).as_str().unwrap_or_default()).parse()?;
    let unreachable = |error| anyhow!("cannot reach the simulator: {}. Is `dev` running?", http::root_cause(error));
    let reply = http::client(&url)?
        .post(url)
        .json(&json!({"user_id": user.as_deref().unwrap_or(DEMO_USER)}))
        .send()
        .await
        .map_err(unreachable)?;
    let reply: Value = reply.json().await.map_err(unreachable)?;
    let Some(events) = reply["events"].as_array() else { bail!("{}", reply["error"].as_str().unwrap_or("no answer")) };
    output.show(&reply, || {
        Vec::from_iter(events.iter().map(|name| printable(&format!("200 {}", name.as_str().unwrap_or_default()))))
            .join("\n")
    })
}

#[derive(clap::Args)]
pub struct TokenArgs {
    /// Any id [default: the demo user]
    #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
    user_id: Option<String>,
}

pub fn token(TokenArgs { user_id }: TokenArgs, source: &Source) -> anyhow::Result<()> {
    let dev = State::locate(source)?.settings()?;
    ensure!(
        dev.get("DEV_DATABASE_URL").is_some(),
        "start plain `dodo-supabase dev` first. With --attach, sign in through your app"
    );
    print(&(Secrets::recall(&dev).token_for(user_id.as_deref().unwrap_or(DEMO_USER))? + "\n"))
}
