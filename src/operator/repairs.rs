//! Applying logged events again, and fetching from Dodo what webhooks missed.

use std::collections::BTreeSet;

use anyhow::Context;
use serde::Serialize;

use super::Project;
use crate::{
    dodo::{Object, api::Api},
    ingest::import::{Change, Import},
};

/// Refunds and disputes go before payments, so an interrupted run never grants a refunded purchase.
pub const SYNC_ORDER: [Object; 5] =
    [Object::Customer, Object::Subscription, Object::Refund, Object::Dispute, Object::Payment];

#[derive(Default, Serialize)]
pub struct Replayed {
    pub applied: u64,
    pub failed: Vec<Failed>,
}

#[derive(Serialize)]
pub struct Failed {
    pub webhook_id: String,
    pub error: String,
}

impl Replayed {
    /// Replays these events, and adds how each went.
    pub async fn replay(&mut self, project: &Project, ids: &[String]) -> anyhow::Result<()> {
        project.store.count_attempts(ids).await?;
        let mut missing: BTreeSet<_> = ids.iter().collect();
        for (webhook_id, result) in project.ingest().replay(ids).await? {
            missing.remove(&webhook_id);
            match result {
                Ok(()) => self.applied += 1,
                Err(failure) => self.failed.push(Failed { webhook_id, error: failure.to_string() }),
            }
        }
        self.failed
            .extend(missing.into_iter().map(|id| Failed { webhook_id: id.clone(), error: "not in the log".into() }));
        Ok(())
    }
}

impl Project {
    pub fn dodo_for_sync(&self) -> anyhow::Result<Api> {
        self.dodo().context("DODO_PAYMENTS_API_KEY is not set. `sync` needs one; a read-only key will do")
    }

    /// Imports every object, or one customer's, and reports what each changed.
    pub async fn sync(
        &self,
        customer_id: Option<&str>,
        dry_run: bool,
        mut report: impl FnMut(Object, &str, Change),
    ) -> anyhow::Result<()> {
        let (ingest, dodo) = (self.ingest(), self.dodo_for_sync()?);
        let import = Import::new(&ingest, &dodo).with_tax().dry_run(dry_run);
        for object in SYNC_ORDER {
            let listed = import.list(object, customer_id, |id, change| report(object, id, change)).await;
            listed.with_context(|| format!("stopped while importing {}; it is safe to run again", object.plural()))?;
        }
        Ok(())
    }
}
