//! `changes`: lists what the app was told, and sends it again.

use anyhow::ensure;

use super::{
    Project,
    output::{Output, table},
};
use crate::{
    store::change_log::{Change, Selection},
    users::lookup,
};

#[derive(clap::Args)]
pub struct Args {
    /// Only the notices with these ids
    #[arg(value_name = "ID", num_args = 0..=200)]
    ids: Vec<i64>,
    /// Only this user's notices. Give their id or login e-mail address
    #[arg(long, value_name = "USER_ID")]
    user: Option<String>,
    /// Only notices whose last attempt failed
    #[arg(long)]
    failed: bool,
    /// Queue the notices for `serve` to send again. This needs ids, --user or --failed
    #[arg(long)]
    resend: bool,
    /// How many to list. It does not limit --resend
    #[arg(long, default_value_t = 50, value_parser = clap::value_parser!(u32).range(1..))]
    limit: u32,
    #[command(flatten)]
    output: Output,
}

pub async fn run(args: Args, Project { store, .. }: Project) -> anyhow::Result<()> {
    let user_id = match &args.user {
        Some(named) => Some(lookup::resolve(&store, named).await?),
        None => None,
    };
    let selection = Selection { ids: &args.ids, user_id: user_id.as_deref(), only_failed: args.failed };
    let mut changes = store.list_changes(&selection, args.limit as usize + 1).await?;
    if args.resend {
        ensure!(args.failed || args.user.is_some() || !args.ids.is_empty(), "--resend needs ids, --user or --failed");
        ensure!(args.ids.is_empty() || !changes.is_empty(), "there is no such change; `prune` may have deleted it");
        store.resend_changes(&selection).await?;
        eprintln!("`serve` will send these again, if it has APP_WEBHOOK_URL.");
    }
    if changes.len() > args.limit as usize {
        changes.pop();
        eprintln!("These are the newest {}. --limit lists more.", args.limit);
    }

    let row = |change: &Change| {
        let notice = match change {
            Change { sent_at: Some(_), .. } => "sent",
            Change { next_attempt_at: Some(_), .. } => "waiting",
            Change { error_message: Some(_), .. } => "given up",
            _ => "not sent",
        };
        let (time, tier) = (change.created_at.format("%F %T").to_string(), change.data["after"]["tier"].as_str());
        let error = change.error_message.clone().unwrap_or_default();
        [
            change.id.to_string(),
            time,
            change.user_id.clone(),
            change.r#type.clone(),
            tier.unwrap_or_default().into(),
            notice.into(),
            error,
        ]
    };
    args.output.show(&changes, || match changes.len() {
        0 => "No changes.".into(),
        _ => table(["ID", "TIME (UTC)", "USER", "TYPE", "TIER", "NOTICE", "ERROR"], changes.iter().map(row)),
    })
}
