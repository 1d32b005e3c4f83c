//! `events`, `replay` and `prune`: the event log.

use std::{collections::BTreeSet, time::Duration};

use anyhow::{Context, ensure};
use chrono::{Datelike, TimeDelta, Utc};
use serde_json::json;

use super::{
    Project, length_of_time,
    output::{Output, progress, table},
};
use crate::{
    operator::repairs::Replayed,
    store::{Store, events::Summary},
};

const LIST_AT_ONCE: usize = 500;
const REPLAY_AT_ONCE: usize = 100;

#[derive(clap::Args)]
pub struct ListArgs {
    /// Only events that are not processed
    #[arg(long)]
    failed: bool,
    /// How many to list
    #[arg(long, default_value_t = 50, value_parser = clap::value_parser!(u32).range(1..))]
    limit: u32,
    #[command(flatten)]
    output: Output,
}

pub async fn list(args: ListArgs, Project { store, .. }: Project) -> anyhow::Result<()> {
    let (mut events, limit) = (Vec::new(), args.limit as usize);
    while events.len() <= limit {
        let page = store.list_events(args.failed, events.len(), LIST_AT_ONCE.min(limit + 1 - events.len())).await?;
        if page.is_empty() {
            break;
        }
        events.extend(page);
    }
    if events.len() > limit {
        events.truncate(limit);
        eprintln!("These are the newest {limit}. --limit lists more.");
    }

    let row = |event: &Summary| {
        let state = match (event.processed, &event.error_message) {
            (true, _) => "processed",
            (false, Some(_)) => "failed",
            (false, None) => "pending",
        };
        let (logged, error) =
            (event.created_at.format("%F %T").to_string(), event.error_message.clone().unwrap_or_default());
        [logged, event.webhook_id.clone(), event.event_type.clone(), state.into(), event.attempts.to_string(), error]
    };
    args.output.show(&events, || match events.len() {
        0 => "No events.".into(),
        _ => table(["LOGGED (UTC)", "WEBHOOK ID", "TYPE", "STATE", "ATTEMPTS", "ERROR"], events.iter().map(row)),
    })
}

#[derive(clap::Args)]
pub struct ReplayArgs {
    /// Webhook ids, or `event_id`s from replies [default: every unprocessed event]
    #[arg(value_name = "ID")]
    ids: Vec<String>,
    #[command(flatten)]
    output: Output,
}

pub async fn replay(args: ReplayArgs, project: Project) -> anyhow::Result<()> {
    let (store, progress) = (&project.store, progress("Replaying"));
    let mut replayed = Replayed::default();
    let mut apply =
        async |ids: &[String]| replayed.replay(&project, ids).await.inspect(|()| progress.inc(ids.len() as u64));

    if args.ids.is_empty() {
        let mut ids = store.unprocessed_ids(None, REPLAY_AT_ONCE).await?;
        while let Some(last) = ids.last() {
            apply(&ids).await?;
            ids = store.unprocessed_ids(Some(last), REPLAY_AT_ONCE).await?;
        }
    } else {
        for ids in webhook_ids(store, args.ids).await?.chunks(REPLAY_AT_ONCE) {
            apply(ids).await?;
        }
    }
    drop(progress);

    args.output.show(&replayed, || {
        let summary = format!("{} applied, {} failed.", replayed.applied, replayed.failed.len());
        let rows = replayed.failed.iter().map(|failed| [failed.webhook_id.clone(), failed.error.clone()]);
        if replayed.failed.is_empty() {
            summary
        } else {
            format!("{}\n\n{summary}", table(["WEBHOOK ID", "ERROR"], rows))
        }
    })?;
    ensure!(replayed.failed.is_empty(), "not every event could be applied");
    Ok(())
}

/// Turns the ids of rows, which are UUIDs, into those of their events.
async fn webhook_ids(store: &Store, given: Vec<String>) -> anyhow::Result<Vec<String>> {
    let mut ids = BTreeSet::new();
    for id in given {
        let is_uuid =
            id.split('-').map(str::len).eq([8, 4, 4, 4, 12]) && id.chars().all(|c| c == '-' || c.is_ascii_hexdigit());
        let of_row = if is_uuid { store.webhook_id_of(&id).await? } else { None };
        ids.insert(of_row.unwrap_or(id));
    }
    Ok(Vec::from_iter(ids))
}

#[derive(clap::Args)]
pub struct PruneArgs {
    /// An age, such as 90d or 12h
    #[arg(long, value_name = "AGE", value_parser = length_of_time)]
    older_than: Duration,
    /// Also delete usage records of that age. The last 32 days are always kept
    #[arg(long)]
    ledger: bool,
    #[command(flatten)]
    output: Output,
}

pub async fn prune(args: PruneArgs, Project { store, .. }: Project) -> anyhow::Result<()> {
    let cutoff = TimeDelta::from_std(args.older_than).ok().and_then(|age| Utc::now().checked_sub_signed(age));
    let cutoff = cutoff.filter(|cutoff| cutoff.year() > 0).context("--older-than reaches back too far")?;
    let progress = progress("Deleting");
    while let deleted @ 1.. = store.prune_some_events(cutoff).await? {
        progress.inc(deleted as u64);
    }
    let deleted = progress.position();
    while args.ledger
        && let deleted @ 1.. = store.prune_some_spends(cutoff).await?
    {
        progress.inc(deleted);
    }
    let spends = progress.position() - deleted;
    while let deleted @ 1.. = store.prune_some_changes(cutoff).await? {
        progress.inc(deleted as u64);
    }
    let changes = progress.position() - deleted - spends;
    drop(progress);
    args.output.show(
        &json!({"deleted": deleted, "logged_before": cutoff, "deleted_spends": spends, "deleted_changes": changes}),
        || {
            let of_ledger = if args.ledger { format!(", and {spends} spends") } else { String::new() };
            format!(
                "Deleted {deleted} processed events logged before {} UTC, {changes} changes{of_ledger}.",
                cutoff.format("%F %T")
            )
        },
    )
}
