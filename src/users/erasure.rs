//! Forgets a user: first at Dodo what bills them, then their details here, then their details there.
//!
//! Every step is safe to repeat, so an attempt that fails is simply made again.

use std::time::Duration;

use serde_json::{Map, Value, json};

use crate::{
    digest::digest,
    dodo::{
        Object,
        api::{Api, ApiError},
    },
    ingest::{
        Ingest,
        import::{Change, Import, ImportError},
        prices,
    },
    store::{Store, StoreError, catalog::Sold, erasures::Scope},
};

const WAIT_FOR_EACH_ATTEMPT: Duration = Duration::from_secs(5);
const LONGEST_WAIT: Duration = Duration::from_secs(3600);
/// Dodo does not say how to clear a phone number, so each is tried in turn. The last is set aside for fiction.
const NO_PHONE: [Option<&str>; 3] = [None, Some(""), Some("+12025550100")];

#[derive(Debug, thiserror::Error)]
pub enum Stuck {
    #[error("{0} may still bill the user, and cancelling it needs DODO_PAYMENTS_API_KEY")]
    CannotCancel(String),
    #[error("the details are gone here, but overwriting them at Dodo needs DODO_PAYMENTS_API_KEY")]
    CannotOverwrite,
    #[error("{0} could not be imported or cancelled, and may still bill the user")]
    StillBilling(String),
    #[error(
        "Dodo does not know {0}, which may still bill the user. Check that the API key is of its mode. \
        If it is left from test mode, finish with `erase USER_ID --skip-unknown`"
    )]
    Unknown(String),
    #[error("Dodo knows neither {0} nor any product that is sold. Check that the API key is of the right mode")]
    WrongMode(String),
    #[error("Dodo keeps the phone number or the metadata of {0}. Clear them in its dashboard")]
    Kept(String),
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

/// What a customer's address is overwritten with. Dodo cannot delete a customer, and needs one.
pub fn erased_address(customer_id: &str) -> String {
    format!("erased-{}@example.com", digest(customer_id))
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
        return if store.scrub(user_id).await?.own_customer_ids.is_empty() {
            Ok(())
        } else {
            Err(Stuck::CannotOverwrite)
        };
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
    let Scope { billing_ids: cancelled, addressed_ids, .. } = store.erasure_scope(user_id).await?;
    // One that fails must not leave the others billing. Dodo may refuse to change one that has ended, so clearing is first.
    let mut outcomes = Vec::new();
    for id in &addressed_ids {
        outcomes.push(clear_address(dodo, id, user_id).await.map_err(Stuck::from));
    }
    for id in &cancelled {
        outcomes.push(cancel(&import, dodo, id).await);
    }
    outcomes.into_iter().collect::<Result<(), Stuck>>()?;

    let scope = store.scrub(user_id).await?;
    for customer_id in &scope.own_customer_ids {
        match dodo.customer(customer_id).await? {
            Some(_) => overwrite(dodo, customer_id).await?,
            // It is left from test mode, unless the key is what is of the wrong mode.
            None if knows_no_product(store, dodo).await? => return Err(Stuck::WrongMode(customer_id.clone())),
            None => {}
        }
    }
    scope.billing_ids.into_iter().find(|id| !cancelled.contains(id)).map_or(Ok(()), |id| Err(Stuck::StillBilling(id)))
}

async fn cancel(import: &Import<'_>, dodo: &Api, id: &str) -> Result<(), Stuck> {
    let at_dodo = async || import.subscription(id).await?.ok_or_else(|| Stuck::Unknown(id.into()));
    if at_dodo().await?.has_ended() {
        return Ok(());
    }
    let call = dodo.update_subscription(id, &json!({"status": "cancelled"})).await;
    match (at_dodo().await?, call) {
        (after, _) if after.has_ended() => Ok(()),
        // It bills nobody yet. If it becomes active, that has the steps taken again.
        (after, Err(ApiError::Refused { status, .. })) if after.status == "pending" && status.is_client_error() => {
            Ok(())
        }
        (_, call) => call.map_err(Stuck::from).and(Err(Stuck::StillBilling(id.into()))),
    }
}

/// Clears the street and the metadata, as far as Dodo allows. The country stays for tax, and the user's id for `sync`.
async fn clear_address(dodo: &Api, id: &str, user_id: &str) -> Result<(), ApiError> {
    let cleared = async {
        let stored: Value =
            serde_json::from_str(dodo.get(Object::Subscription, id).await?.value.get()).unwrap_or_default();
        let pairs = stored["metadata"].as_object().into_iter().flatten();
        let metadata =
            Map::from_iter(pairs.map(|(key, value)| (key.clone(), if value == user_id { user_id } else { "" }.into())));
        let billing =
            json!({"country": stored["billing"]["country"], "state": "", "city": "", "street": "", "zipcode": ""});
        if stored["billing"] != billing || stored["metadata"] != json!(metadata) {
            dodo.update_subscription(id, &json!({"billing": billing, "metadata": metadata})).await?;
        }
        Ok::<_, ApiError>(())
    };
    match cleared.await {
        Err(ApiError::Refused { status, .. }) if status.is_client_error() => Ok(()),
        cleared => cleared,
    }
}

async fn knows_no_product(store: &Store, dodo: &Api) -> Result<bool, Stuck> {
    let sold = store.catalog::<Sold>().await?.product_ids;
    let products = prices::fetch(dodo, &sold).await?;
    Ok(!sold.is_empty() && sold.iter().all(|id| products[id].status == "unknown"))
}

/// Goes by each reply, since null and an empty object may clear nothing.
async fn overwrite(dodo: &Api, id: &str) -> Result<(), Stuck> {
    dodo.delete_cards(id).await?;
    let (mut metadata, mut has_phone) = (Map::new(), true);
    for phone in NO_PHONE {
        let phone = phone.filter(|_| has_phone);
        let nobody =
            json!({"email": erased_address(id), "name": "Erased", "phone_number": phone, "metadata": metadata});
        let after = match dodo.update_customer(id, &nobody).await {
            Err(error @ ApiError::Refused { .. }) if phone.is_some() && !error.may_pass() => continue,
            after => after?,
        };
        let kept = after.metadata.unwrap_or_default();
        has_phone = !NO_PHONE.contains(&after.phone_number.as_deref());
        if !has_phone && kept.values().all(|value| value == "") {
            return Ok(());
        }
        // An empty value names no user, if `sync` reads it.
        metadata = kept.into_iter().map(|(key, _)| (key, "".into())).collect();
    }
    Err(Stuck::Kept(id.into()))
}
