//! Makes the calls to Dodo that writes have asked for.

use super::refetches::is_answered;
use crate::{
    dodo::{Object, api::Api},
    ingest::Ingest,
    selling::{cancel, refusal::Refusal},
    store::{self, due_work::Errand},
};

pub async fn run_due(ingest: &Ingest, dodo: &Api) -> store::Result<()> {
    let mut done = None;
    while let Some(errand) = ingest.store.claim_errand(done.as_ref()).await? {
        let is_done = match &errand {
            Errand::Payments(id) => is_answered(ingest, dodo, Object::Payment, id).await?,
            Errand::Refunds(id) => is_answered(ingest, dodo, Object::Refund, id).await?,
            Errand::Disputes(id) => is_answered(ingest, dodo, Object::Dispute, id).await?,
            Errand::Lifetime(user_id) => end_needless(ingest, dodo, user_id).await?,
        };
        done = is_done.then_some(errand);
    }
    Ok(())
}

/// False if it may work later. After a refusal that will not pass, `doctor` names the user.
async fn end_needless(ingest: &Ingest, dodo: &Api, user_id: &str) -> store::Result<bool> {
    match cancel::end_needless(ingest, dodo, user_id).await {
        Ok(()) => Ok(true),
        Err(Refusal::Store(error)) => Err(error),
        Err(refusal) => {
            tracing::warn!(
                user_id,
                cause = refusal.to_string(),
                "cannot cancel a subscription that a purchase for life replaces"
            );
            Ok(!refusal.may_pass())
        }
    }
}
