//! Forgets a user: first at Dodo what bills them, then their details here, then their details there.
//!
//! Every step is safe to repeat, so an attempt that fails is simply made again.

use std::time::Duration;

use serde_json::json;

use crate::{
    digest::digest,
    dodo::{
        Object,
        api::{Api, ApiError},
    },
    ingest::{
        Ingest,
        import::{Change, Import, ImportError},
    },
    store::StoreError,
};

const WAIT_FOR_EACH_ATTEMPT: Duration = Duration::from_secs(5);
const LONGEST_WAIT: Duration = Duration::from_secs(3600);

#[derive(Debug, thiserror::Error)]
pub enum Stuck {
    #[error("{0} may still bill the user, and cancelling it needs DODO_PAYMENTS_API_KEY")]
    CannotCancel(String),
    #[error("the details are gone here, but overwriting them at Dodo needs DODO_PAYMENTS_API_KEY")]
    CannotOverwrite,
    #[error("{0} could not be imported or cancelled, and may still bill the user")]
    StillBilling(String),
    #[error(transparent)]
    Dodo(#[from] ApiError),
    /// The database's own words may quote the very details.
    #[error("the database failed ({})", .0.code)]
    Store(#[from] StoreError),
}

impl From<ImportError> for Stuck {
    fn from(error: ImportError) -> Self {
        match error {
            ImportError::Dodo(error) => error.into(),
            ImportError::Store(error) => error.into(),
        }
    }
}

/// Makes attempt number `attempt` at an erasure that is recorded, and records how it went.
pub async fn carry_out(ingest: &Ingest, dodo: Option<&Api>, user_id: &str, attempt: u32) -> Result<(), Stuck> {
    let result = take_steps(ingest, dodo, user_id).await;
    match &result {
        Ok(()) => ingest.store.complete_erasure(user_id).await?,
        Err(stuck) => {
            let wait = WAIT_FOR_EACH_ATTEMPT.saturating_mul(attempt).min(LONGEST_WAIT);
            ingest.store.postpone_erasure(user_id, &stuck.to_string(), wait).await?;
        }
    }
    result
}

async fn take_steps(ingest: &Ingest, dodo: Option<&Api>, user_id: &str) -> Result<(), Stuck> {
    let store = &ingest.store;
    let Some(dodo) = dodo else {
        if let Some(id) = store.erasure_scope(user_id).await?.billing_ids.pop() {
            return Err(Stuck::CannotCancel(id));
        }
        return if store.scrub(user_id).await?.customer_ids.is_empty() { Ok(()) } else { Err(Stuck::CannotOverwrite) };
    };

    // What only Dodo knows of gets its owner as any purchase does.
    let import = Import::new(ingest, dodo);
    for customer_id in store.erasure_scope(user_id).await?.customer_ids {
        let mut failed = None;
        let note =
            |id: &str, change| failed = failed.take().or(matches!(change, Change::Failed(_)).then(|| id.to_owned()));
        import.list(Object::Subscription, Some(&customer_id), note).await?;
        failed.map_or(Ok(()), |id| Err(Stuck::StillBilling(id)))?;
    }
    let cancelled = store.erasure_scope(user_id).await?.billing_ids;
    for id in &cancelled {
        cancel(&import, dodo, id).await?;
    }

    let scope = store.scrub(user_id).await?;
    for customer_id in &scope.own_customer_ids {
        // Dodo cannot delete a customer, and needs an address and a name.
        let email = format!("erased-{}@example.com", digest(customer_id));
        let nobody = json!({"email": email, "name": "Erased", "phone_number": null, "metadata": {}});
        if dodo.customer(customer_id).await?.is_some() {
            dodo.update_customer(customer_id, &nobody).await?;
        }
    }
    scope.billing_ids.into_iter().find(|id| !cancelled.contains(id)).map_or(Ok(()), |id| Err(Stuck::StillBilling(id)))
}

/// One that Dodo does not know bills nobody.
async fn cancel(import: &Import<'_>, dodo: &Api, id: &str) -> Result<(), Stuck> {
    let is_billing = async || Ok::<_, Stuck>(import.subscription(id).await?.is_some_and(|it| !it.has_ended()));
    if is_billing().await? {
        let call = dodo.update_subscription(id, &json!({"status": "cancelled"})).await;
        if is_billing().await? {
            call?;
            return Err(Stuck::StillBilling(id.into()));
        }
    }
    Ok(())
}
