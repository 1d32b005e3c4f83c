//! `POST /simulate/{action}`: does to a purchase what Dodo would.
//!
//! It takes JSON only, which a page on another origin cannot send here.

use std::sync::Arc;

use anyhow::{Context, anyhow};
use poem::{
    Endpoint, EndpointExt, Route, handler,
    http::StatusCode,
    post,
    web::{Data, Json, Path},
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::simulator::Simulator;
use crate::{
    api::error::{self, ApiError},
    store::Store,
    users::lookup,
};

#[derive(Clone, Copy, PartialEq, Deserialize, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    /// Skip to the billing date: the card is charged, a trial ends, or a scheduled cancel or change applies
    Renew,
    /// Skip to the billing date, and decline the card
    Fail,
    /// Refund the last payment in full
    Refund,
    /// Charge back the last payment: a dispute is opened and lost
    Dispute,
}

#[derive(Deserialize)]
struct Target {
    user_id: Option<String>,
    /// A subscription's, or for a refund or a dispute a payment's.
    id: Option<String>,
}

#[derive(Clone)]
pub struct Controls {
    pub simulator: Arc<Simulator>,
    pub store: Store,
}

impl Controls {
    pub fn routes(self) -> impl Endpoint {
        Route::new().at("/:action", post(simulate)).data(self).catch_all_error(async |failure| error::respond(failure))
    }

    async fn purchase_of(&self, named: &str, action: Action) -> anyhow::Result<String> {
        let user_id = lookup::resolve(&self.store, named).await?;
        if matches!(action, Action::Renew | Action::Fail) {
            let billing = self.store.billing_state(&user_id).await?;
            let billed = billing
                .shown()
                .into_iter()
                .chain(&billing.subscriptions)
                .find(|it| it.is_open && it.status != "paused");
            return Ok(billed
                .with_context(|| format!("{named} has no subscription that bills"))?
                .subscription_id
                .clone());
        }
        let paid = self.store.payments_of(&user_id, 0, 100).await?.into_iter().find(|it| {
            it.status.as_deref() == Some("succeeded")
                && it.total_amount > Some(0)
                && it.refund_status.is_none()
                && it.dispute_status.is_none()
        });
        Ok(paid.with_context(|| format!("{named} has no payment to refund or dispute"))?.payment_id)
    }
}

/// Answers with the events that this caused, once the service has answered each.
#[handler]
async fn simulate(
    Path(action): Path<Action>,
    Json(target): Json<Target>,
    controls: Data<&Controls>,
) -> Result<Json<Value>, ApiError> {
    let id = match target {
        Target { id: Some(id), .. } => Ok(id),
        Target { user_id: Some(named), .. } => controls.purchase_of(&named, action).await,
        _ => Err(anyhow!("send a user_id, or a purchase's id")),
    };
    let (id, simulator) = (json!(id.map_err(ApiError::bad_request)?), &controls.simulator);
    let (acted, caused) = simulator.change(|world| {
        let before = world.outbox.len();
        let acted = match action {
            Action::Renew | Action::Fail => world.renew(&id, action == Action::Renew),
            Action::Refund => world.refund(&id).map(drop),
            Action::Dispute => world.charge_back(&id),
        };
        (acted, world.outbox[before..].to_vec())
    });
    acted.map_err(|refusal| ApiError::bad_request(refusal.message))?;
    simulator.deliver().await;
    if simulator.read(|world| caused.iter().any(|event| world.outbox.contains(event))) {
        let why = "it happened, but the service refused its webhooks, which are retried; `events --failed` says why";
        return Err(ApiError::new(StatusCode::BAD_GATEWAY, "not_delivered", why));
    }
    Ok(Json(json!({"id": id, "events": Vec::from_iter(caused.iter().map(|(_, event)| &event["type"]))})))
}
