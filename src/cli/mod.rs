//! The command line.

mod changes;
mod console;
mod doctor;
mod erase;
mod events;
mod grants;
mod link_all;
mod output;
mod owners;
mod schema;
mod send;
mod serve;
mod setup;
mod show;
mod simulate;
mod sync;

use std::{io, path::PathBuf, process::ExitCode};

use clap::{Parser, Subcommand};
use output::Output;

use crate::{
    api, local,
    operator::{Project, grants::length_of_time},
    settings::{Settings, Source},
    store::StoreError,
};

#[derive(Parser)]
#[command(version, about, after_help = "Settings come from the environment or .env; docs/settings.md lists them.")]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Take settings from this file alone, and not from the environment or .env
    #[arg(long, global = true, value_name = "FILE")]
    env_file: Option<PathBuf>,
}

#[derive(Subcommand)]
enum Command {
    /// Receive webhooks and serve the API
    Serve,
    /// Serve with a simulated Dodo, on a Postgres of its own or on your local Supabase
    Dev(local::dev::Args),
    /// Make the simulator of `dev` renew, fail, refund or dispute a user's purchase
    Simulate(simulate::Args),
    /// Print an access token for `dev` (not for `dev --attach`)
    Token(simulate::TokenArgs),
    /// Send a signed sample event to `dev`
    Send(Box<send::Args>),
    /// Register the webhook endpoint, map products to tiers, import past purchases and check the result
    Setup(setup::Args),
    /// Open the console: revenue, users and what needs attention, in your browser
    Console(console::Args),
    /// Check the settings, the database, the keys and the webhook endpoint
    Doctor(Output),
    /// Explain why a user has their tier. Find them by user id, e-mail address or any Dodo id
    Show(show::Args),
    /// Import past purchases and missed webhooks from Dodo's API
    Sync(sync::Args),
    /// List the event log, newest first
    Events(events::ListArgs),
    /// Apply logged events again
    Replay(events::ReplayArgs),
    /// List the notices for your app, newest first, or send them again
    Changes(changes::Args),
    /// Delete old events and notices
    Prune(events::PruneArgs),
    /// Link a user to a Dodo customer, or link all the payers that you already have
    Link(owners::LinkArgs),
    /// Give one subscription or payment to a user
    Move(owners::MoveArgs),
    /// Give a user a tier that they did not pay for
    Grant(grants::GrantArgs),
    /// Remove a tier that `grant` gave
    Revoke(grants::RevokeArgs),
    /// Give a user credits
    Credit(grants::CreditArgs),
    /// Take back what is left of a credit that was given by mistake
    TakeBack(grants::TakeBackArgs),
    /// Cancel a user's subscriptions, and remove their personal data here and at Dodo
    Erase(erase::Args),
    /// Print the SQL migrations, or write them into your app's repository
    Schema(schema::Args),
    /// Print the OpenAPI spec
    Openapi,
}

/// Runs the `dodo-supabase` command with this process's arguments.
pub fn run() -> ExitCode {
    let cli = Cli::parse();
    let runtime = tokio::runtime::Runtime::new().map_err(anyhow::Error::from);
    let result = runtime.and_then(|runtime| {
        let result = runtime.block_on(cli.run());
        // A name lookup that hangs must not hold up the exit.
        runtime.shutdown_background();
        result
    });
    let Err(error) = result else { return ExitCode::SUCCESS };
    // As in `events | head`: the reader has what it wanted.
    if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    eprintln!("error: {}", format!("{error:#}").lines().map(output::printable).collect::<Vec<_>>().join("\n"));
    if error.downcast_ref::<StoreError>().is_some() {
        eprintln!("`dodo-supabase doctor` checks the connection and the schema.");
    }
    ExitCode::FAILURE
}

impl Cli {
    async fn run(self) -> anyhow::Result<()> {
        let source = || match &self.env_file {
            Some(file) => Source::file(Some(file)),
            None => Ok(Source::environment().or(Source::file(None)?)),
        };
        let project = || Project::new(Settings::parse(&source()?)?);
        match self.command {
            Command::Serve => serve::run(Settings::parse(&source()?)?).await,
            Command::Dev(args) => local::dev::run(source()?, args, serve::start_logs).await,
            Command::Simulate(args) => simulate::run(args, &source()?).await,
            Command::Token(args) => simulate::token(args, &source()?),
            Command::Send(args) => send::run(*args, &source()?).await,
            Command::Setup(args) => setup::run(args, project()?).await,
            Command::Console(args) => console::run(args, project()?).await,
            Command::Doctor(output) => doctor::run(&source()?, output).await,
            Command::Sync(args) => sync::run(args, project()?).await,
            Command::Events(args) => events::list(args, project()?).await,
            Command::Replay(args) => events::replay(args, project()?).await,
            Command::Changes(args) => changes::run(args, project()?).await,
            Command::Prune(args) => events::prune(args, project()?).await,
            Command::Link(args) => owners::link(args, project()?).await,
            Command::Move(args) => owners::move_purchase(args, project()?).await,
            Command::Grant(args) => grants::grant(args, project()?).await,
            Command::Revoke(args) => grants::revoke(args, project()?).await,
            Command::Credit(args) => grants::credit(args, project()?).await,
            Command::TakeBack(args) => grants::take_back(args, project()?).await,
            Command::Erase(args) => erase::run(args, project()?).await,
            Command::Show(args) => show::run(args, project()?).await,
            Command::Schema(args) => schema::run(args),
            Command::Openapi => output::print(&api::spec()),
        }
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn help_says_what_each_argument_is() {
        for command in super::Cli::command().get_subcommands() {
            for argument in command.get_arguments() {
                assert!(argument.get_help().is_some(), "{} {}", command.get_name(), argument.get_id());
            }
        }
    }
}
