//! `erase`: forgets a user, and waits until that is done.

use anyhow::{Context, ensure};
use clap::builder::NonEmptyStringValueParser;
use serde_json::json;

use super::{
    Project,
    output::{Output, printable, progress},
};
use crate::users::erasure::{self, Stuck};

#[derive(clap::Args)]
pub struct Args {
    /// The `sub` of the user's tokens
    #[arg(value_parser = NonEmptyStringValueParser::new())]
    user_id: String,
    /// Skip subscriptions that Dodo does not know. First check that the API key is for the right mode, test or live
    #[arg(long)]
    skip_unknown: bool,
    #[command(flatten)]
    output: Output,
}

pub async fn run(Args { user_id, skip_unknown, output }: Args, project: Project) -> anyhow::Result<()> {
    // Erasing a name that no user has would succeed, and leave the real one billed.
    let is_another_id =
        user_id.contains('@') || ["cus_", "sub_", "pay_"].iter().any(|prefix| user_id.starts_with(prefix));
    let is_known = project.store.erasure_report(&user_id).await?.is_known;
    ensure!(is_known || !is_another_id, "this takes a user's id. `show {user_id}` finds it");

    let progress = progress("Erasing");
    project.store.request_erasure(&user_id).await?;
    let erased = loop {
        match erasure::carry_out(&project.ingest(), project.dodo().as_ref(), &user_id, 1).await {
            Err(Stuck::Unknown(id)) if skip_unknown => project.store.stamp(&id, "unknown_at").await?,
            erased => break erased,
        }
    };
    drop(progress);
    erased.context("the erasure is recorded but not finished; `serve` goes on trying")?;
    let left = project.store.erasure_report(&user_id).await?.left;
    output.show(&json!({"user_id": user_id, "erased": true, "is_known": is_known, "left": left}), || {
        let outcome = match is_known {
            true => format!("Erased {user_id}."),
            false => format!(
                "We know no such user: {user_id}. The request is recorded, in case a purchase of theirs turns up."
            ),
        };
        let left = left.iter().map(|it| format!("Left {}: {}.", it.id, it.why));
        Vec::from_iter([outcome].into_iter().chain(left).map(|line| printable(&line))).join("\n")
    })
}
