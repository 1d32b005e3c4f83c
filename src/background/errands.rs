//! Makes the calls to Dodo that writes have asked for.

use super::refetches::is_answered;
use crate::{
    dodo::{Object, api::Api},
    ingest::Ingest,
    selling::{self, cancel, refusal::Refusal, seats},
    store::{self, due_work::Errand},
};

pub async fn run_due(ingest: &Ingest, dodo: &Api) -> store::Result<()> {
    let mut done = None;
    while let Some(errand) = ingest.store.claim_errand(done.as_ref()).await? {
        let is_done = match &errand {
            Errand::Payments(id) => is_answered(ingest, dodo, Object::Payment, id).await?,
            Errand::Refunds(id) => is_answered(ingest, dodo, Object::Refund, id).await?,
            Errand::Disputes(id) => is_answered(ingest, dodo, Object::Dispute, id).await?,
            Errand::Lifetime(user_id) => is_settled(
                cancel::end_needless(ingest, dodo, user_id).await,
                user_id,
                "end a subscription that a purchase for life replaces",
            )?,
            Errand::Reschedule(id) => {
                is_settled(seats::reschedule(ingest, dodo, id).await, id, "schedule a change of plan again")?
            }
        };
        done = is_done.then_some(errand);
    }
    Ok(())
}

/// False if it may work later.
fn is_settled(outcome: selling::Result<()>, id: &str, errand: &str) -> store::Result<bool> {
    match outcome {
        Ok(()) => Ok(true),
        Err(Refusal::Store(error)) => Err(error),
        Err(refusal) => {
            tracing::warn!(id, cause = refusal.to_string(), "cannot {errand}");
            Ok(!refusal.may_pass())
        }
    }
}
