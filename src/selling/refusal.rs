//! Why a user's request was not carried out.

use std::time::Duration;

use crate::{dodo::api::ApiError, ingest::import::ImportError, store::StoreError};

#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("an anonymous sign-in cannot buy; ask the user to sign up first")]
    Anonymous,
    #[error("product_id is not in the plans table")]
    UnknownProduct,
    #[error("return_url must have the origin of APP_URL")]
    ForeignReturnUrl,
    #[error("return_url cannot be checked, because APP_URL is not set")]
    NoAppUrl,
    #[error("the access token has no email claim, and Dodo needs one for a new customer")]
    NoEmail,
    #[error("the user already has this product")]
    AlreadyOwned,
    #[error("the user has this subscription, but a payment failed; offer a new payment method")]
    OnHold,
    #[error("the user has this subscription, but it is paused; offer the portal, to resume it")]
    Paused,
    #[error("the user is not linked to a Dodo customer")]
    NoCustomer,
    #[error("too many requests from this user")]
    TooFast { wait: Duration },
    #[error(transparent)]
    Dodo(#[from] ApiError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl From<ImportError> for Refusal {
    fn from(error: ImportError) -> Self {
        match error {
            ImportError::Dodo(error) => error.into(),
            ImportError::Store(error) => error.into(),
        }
    }
}
