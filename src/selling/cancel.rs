//! Cancelling. Any owner may, since it costs nobody anything.

use serde_json::{Map, Value};

use super::{
    Result, Session,
    refusal::Refusal,
    subscription::{at_dodo, confirm, named_or},
};
use crate::{
    dodo::{
        Object,
        api::{Api, subscriptions::Subscription},
    },
    ingest::{Ingest, import::Import},
    store::{accounts::Access, billing_state::Owned},
};

impl Session {
    pub async fn cancel(
        self,
        named: Option<String>,
        feedback: Option<String>,
        comment: Option<String>,
    ) -> Result<Access> {
        let billing = self.billing_state().await?;
        // The first of two clicks may have made another subscription the one that is shown.
        if named.is_none() && billing.subscriptions.iter().any(|owned| owned.was_just_cancelled) {
            return self.account().await;
        }
        // With none shown, a late repeat must find the subscription that it ended.
        let default = billing.shown().or(billing.subscriptions.first());
        let owned = named_or(&billing, named.as_deref(), default)?;
        self.admit()?;
        if named.is_none() {
            self.store.stamp(&owned.subscription_id, "cancel_asked_at").await?;
        }
        let reasons = [("cancellation_feedback", feedback), ("cancellation_comment", comment)];
        let reasons = reasons.into_iter().filter_map(|(name, given)| Some((name.to_owned(), given?.into())));
        stop_billing(&self.ingest, &self.dodo, owned, reasons.collect()).await?;
        self.account().await
    }
}

/// Cancels the subscriptions that the user's own purchases for life replace.
pub async fn end_needless(ingest: &Ingest, dodo: &Api, user_id: &str) -> Result<()> {
    let Some(customer_id) = ingest.store.customer_of(user_id).await? else { return Ok(()) };
    // A subscription's webhook may be later than the purchase's.
    Import::new(ingest, dodo).list(Object::Subscription, Some(&customer_id), |_, _| {}).await?;
    let billing = ingest.store.billing_state(user_id).await?;
    let own_tiers = billing.for_life.iter().filter(|it| it.customer_id == customer_id).map(|it| &it.tier);
    let mut refusals = Vec::new();
    for owned in &billing.subscriptions {
        if own_tiers.clone().any(|tier| billing.is_ended_by(owned, tier)) {
            refusals.extend(stop_billing(ingest, dodo, owned, Map::new()).await.err());
        }
    }
    refusals.into_iter().max_by_key(Refusal::may_pass).map_or(Ok(()), Err)
}

/// At its period's end if that period is paid for, and otherwise at once.
async fn stop_billing(ingest: &Ingest, dodo: &Api, owned: &Owned, reasons: Map<String, Value>) -> Result<()> {
    let (import, id) = (Import::new(ingest, dodo), &owned.subscription_id);
    let before = at_dodo(&import, id).await?;
    // Dodo would go on charging one that is on hold, or whose payment was undone.
    let is_at_once = before.status != "active" || owned.undone_by.is_some();
    let is_done = |it: &Subscription| it.has_ended() || !is_at_once && it.is_cancel_scheduled();
    if is_done(&before) {
        return Ok(());
    }

    let mut request = Value::Object(reasons);
    request["cancel_reason"] = "cancelled_by_customer".into();
    if is_at_once {
        // Before the call, so that its webhook is not taken for the merchant's cancel.
        ingest.store.stamp(id, "owner_cancelled_at").await?;
        request["status"] = "cancelled".into();
    } else {
        request["cancel_at_next_billing_date"] = true.into();
    }
    confirm(&import, id, dodo.update_subscription(id, &request).await, is_done).await
}
