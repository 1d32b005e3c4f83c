//! Adding seats while another change waits. Dodo drops that change, so it is scheduled again.

use super::{
    Result, Session,
    plan::{Change, request},
    refusal::CHANGE_PENDING,
    rules::Step,
    subscription::{at_dodo, confirm},
};
use crate::{
    dodo::api::Api,
    ingest::{Ingest, import::Import},
    store::{accounts::Access, billing_state::OwedChange},
};

impl Session {
    pub(super) async fn add_seats(&self, change: &Change) -> Result<Access> {
        let Change { current, waits_per_seat, .. } = change;
        let (id, request) = (&current.subscription_id, self.request_for(change).await?);
        let Some(plan) = current.scheduled_change.clone() else { return self.upgrade(change, &request).await };

        // First, so that `serve` makes up for it if this request goes no further.
        let owed = OwedChange {
            plan,
            seats: current.quantity,
            is_per_seat: *waits_per_seat,
            from_product_id: current.product_id.clone(),
        };
        self.store.owe_change(id, Some(&owed)).await?;
        self.upgrade(change, &request).await?;
        if let Err(refusal) = reschedule(&self.ingest, &self.dodo, id).await {
            tracing::warn!(id, cause = refusal.to_string(), "a change of plan will be scheduled again later");
        }
        self.account().await
    }
}

/// Schedules the subscription's owed change, if it still makes sense. It reads that change anew, since
/// another manager may have dropped it while the seats were being charged.
pub async fn reschedule(ingest: &Ingest, dodo: &Api, id: &str) -> Result<()> {
    let Some(owed) = ingest.store.owed_change(id).await? else { return Ok(()) };
    let import = Import::new(ingest, dodo);
    let current = at_dodo(&import, id).await?;
    // One that has missed its billing date takes the next.
    let wanted = owed.still_wanted(&current.plan()).filter(|_| !current.has_ended());
    if let Some(wanted) = wanted.as_ref().filter(|_| current.scheduled_change.is_none()) {
        let call = dodo.change_plan(id, &request(dodo, &current, wanted, Step::Downgrade).await?, None).await;
        confirm(&import, id, call, |after| after.scheduled_change.is_some()).await?;
    } else if wanted.is_some() && current.quantity == owed.seats && dodo.has_unsettled_payment(id).await? {
        // Dodo may drop the change only once the seats are paid for.
        return Err(CHANGE_PENDING.into());
    }
    Ok(ingest.store.owe_change(id, None).await?)
}
