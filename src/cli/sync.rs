//! `sync`: imports from Dodo's API, and reports what that changed.

use std::collections::BTreeMap;

use anyhow::{Context, ensure};
use serde::Serialize;

use super::{
    Project,
    output::{Output, progress, table},
};
use crate::{
    dodo::Object,
    ingest::{
        import::{Change, ImportError},
        prices,
    },
    operator::repairs::SYNC_ORDER,
};

/// Corrections and failures are each listed up to this many, so that memory stays flat.
const MAX_LISTED: u64 = 100;

#[derive(clap::Args)]
pub struct Args {
    /// Report what would change, and write nothing
    #[arg(long)]
    dry_run: bool,
    /// Import this customer only
    #[arg(long, value_name = "ID", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    customer: Option<String>,
    #[command(flatten)]
    output: Output,
}

#[derive(Default, Serialize)]
pub struct Report {
    dry_run: bool,
    /// False if it stopped early.
    complete: bool,
    counts: BTreeMap<&'static str, Tally>,
    details: Vec<Detail>,
    /// How many were read.
    products: Option<usize>,
}

#[derive(Clone, Copy, Default, Serialize)]
struct Tally {
    added: u64,
    corrected: u64,
    unchanged: u64,
    failed: u64,
}

#[derive(Serialize)]
struct Detail {
    id: String,
    change: &'static str,
    /// The columns corrected, or why it failed.
    detail: String,
}

pub async fn run(args: Args, project: Project) -> anyhow::Result<()> {
    import(&project, args.customer.as_deref(), args.dry_run, |report| args.output.show(report, || report.text())).await
}

/// `show` gets the report, also of a run that stopped early.
pub async fn import(
    project: &Project,
    customer: Option<&str>,
    dry_run: bool,
    show: impl FnOnce(&Report) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let dodo = project.dodo_for_sync()?;
    project.store.check_schema_version().await?;

    let counts = SYNC_ORDER.iter().map(|object| (object.plural(), Tally::default())).collect();
    let mut report = Report { dry_run, counts, ..Report::default() };
    let imported = async {
        // First, since a cart is read by them. An older key may lack this permission alone.
        if customer.is_none() {
            eprintln!("Reading products");
            let fetched = match dry_run {
                true => prices::fetch(&dodo, &[]).await.map_err(ImportError::from),
                false => prices::import(&dodo, &project.store).await,
            };
            match fetched {
                Ok(products) => report.products = Some(products.values().filter(|it| it.status != "unknown").count()),
                Err(ImportError::Dodo(error)) if !error.may_pass() => eprintln!("No prices were read. {error}"),
                Err(error) => Err(error).context("stopped while importing products; it is safe to run again")?,
            }
        }
        let progress = progress("Reading");
        let note = |object: Object, id: &str, change| {
            if progress.message() != object.plural() {
                progress.suspend(|| eprintln!("Reading {}", object.plural()));
                progress.set_message(object.plural());
                progress.set_position(0);
            }
            progress.inc(1);
            report.note(object, id, change);
        };
        project.sync(customer, dry_run, note).await
    }
    .await;
    report.complete = imported.is_ok();

    show(&report)?;
    imported?;
    ensure!(report.counts.values().all(|tally| tally.failed == 0), "not every object could be imported");
    Ok(())
}

impl Report {
    fn note(&mut self, object: Object, id: &str, change: Change) {
        let tally = self.counts.entry(object.plural()).or_default();
        let (count, listed) = match change {
            Change::Added => (&mut tally.added, None),
            Change::Unchanged => (&mut tally.unchanged, None),
            Change::Corrected(columns) => (&mut tally.corrected, Some(("corrected", columns.join(", ")))),
            Change::Failed(failure) => (&mut tally.failed, Some(("failed", failure.to_string()))),
        };
        *count += 1;
        if let Some((change, detail)) = listed.filter(|_| *count <= MAX_LISTED) {
            self.details.push(Detail { id: id.into(), change, detail });
        }
    }

    pub fn text(&self) -> String {
        let mut parts = Vec::new();
        if !self.details.is_empty() {
            let rows = self.details.iter().map(|row| [row.id.clone(), row.change.into(), row.detail.clone()]);
            parts.push(table(["ID", "CHANGE", "DETAIL"], rows));
        }
        let rows =
            SYNC_ORDER.iter().filter_map(|object| self.counts.get_key_value(object.plural())).map(|(name, tally)| {
                let [added, corrected, unchanged, failed] =
                    [tally.added, tally.corrected, tally.unchanged, tally.failed].map(|count| count.to_string());
                [name.to_string(), added, corrected, unchanged, failed]
            });
        parts.push(table(["", "ADDED", "CORRECTED", "UNCHANGED", "FAILED"], rows));
        parts.extend(self.products.map(|count| format!("Read the prices of {count} products.")));
        parts.extend(self.dry_run.then(|| "A dry run: nothing was written.".into()));
        parts.join("\n\n")
    }
}
