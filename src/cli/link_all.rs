//! `link --owners` and `link --by-email`: links for the payers that an app already has.

use serde_json::json;

use super::output::{Output, progress, table};
use crate::store::{Store, links::Candidate};

/// Deliveries wait for each write of links.
const AT_ONCE: usize = 100;

pub async fn run(store: &Store, by_email: bool, dry_run: bool, output: Output) -> anyhow::Result<()> {
    let mut candidates = store.link_candidates(by_email).await?;
    candidates.sort_by_key(|candidate| candidate.left_because.is_some());
    let linkable = candidates.partition_point(|candidate| candidate.left_because.is_none());
    let progress = progress("Linking");
    for some in candidates[..linkable].chunks_mut(AT_ONCE).filter(|_| !dry_run) {
        let linked = store.add_links(some).await?;
        for missed in some.iter_mut().filter(|candidate| !linked.contains(&candidate.customer_id)) {
            missed.left_because = Some("it or its user was linked meanwhile".into());
        }
        progress.inc(some.len() as u64);
    }
    drop(progress);

    let (left, linked): (Vec<_>, Vec<_>) = candidates.iter().partition(|candidate| candidate.left_because.is_some());
    output.show(&json!({"dry_run": dry_run, "linked": linked, "left": left}), || {
        let done = if dry_run { "would be linked" } else { "linked" };
        let row = |Candidate { customer_id, user_id, left_because }: &Candidate| {
            let outcome = left_because.as_ref().map_or(done.into(), |why| format!("left: {why}"));
            [customer_id.clone(), user_id.clone().unwrap_or_default(), outcome]
        };
        let rows = table(["CUSTOMER", "USER", "OUTCOME"], candidates.iter().map(row));
        format!("{rows}\n\n{} {done}, {} left.", linked.len(), left.len())
    })
}
