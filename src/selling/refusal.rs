//! Why a user's request was not carried out.

use std::time::Duration;

use crate::{dodo::api::ApiError, ingest::import::ImportError, limits::batch::Unserved, store::StoreError};

#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("{}", .0.message)]
    Rule(Rule),
    #[error("too many requests from this user")]
    TooFast { wait: Duration },
    #[error(transparent)]
    Queue(#[from] Unserved),
    #[error(transparent)]
    Dodo(ApiError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// A refusal that a frontend can act on. The OpenAPI spec is written from these.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rule {
    pub status: u16,
    pub code: &'static str,
    pub message: &'static str,
}

macro_rules! rules {
    ($($name:ident = $status:literal $code:literal $message:literal;)+) => {
        $(pub const $name: Rule = Rule { status: $status, code: $code, message: $message };)+
    };
}

rules! {
    ANONYMOUS = 403 "anonymous_user" "an anonymous sign-in cannot buy; ask the user to sign up first";
    ERASED = 403 "user_erased" "the user was erased, so a purchase would grant nothing";
    NOT_MANAGER = 403 "not_manager" "only a manager of the team may do this";
    UNKNOWN_TEAM = 404 "unknown_team" "there is no such team, or the user is not a member";
    TOO_FEW_SEATS = 409 "too_few_seats" "the team has more members than that many seats";
    NO_CUSTOMER = 404 "no_customer" "the user is not linked to the Dodo customer that this needs";
    NO_SUBSCRIPTION = 404 "no_subscription" "the user has no such subscription";
    NO_INVOICE = 404 "no_invoice" "the user has no such payment, or Dodo has no invoice for it";
    ALREADY_OWNED = 409 "already_owned" "the user already has this product, or its tier or a higher one for life";
    ON_HOLD = 409 "subscription_on_hold" "a payment of the user's subscription failed; offer a new payment method";
    NO_CARD = 409 "payment_method_required" "the user's subscription has no card; offer a new payment method";
    PAYMENT_PENDING = 409 "payment_pending" "an earlier payment has not settled, which can take two days; try later";
    PAUSED = 409 "subscription_paused" "the user's subscription is paused; offer the portal, to resume it";
    REVERSED = 409 "payment_reversed" "a payment of the user's subscription was charged back or refunded; offer to cancel it, then a checkout";
    INACTIVE = 409 "subscription_inactive" "the subscription has ended or never began; offer a checkout";
    HAS_SUBSCRIPTION = 409 "has_subscription" "the user subscribes to this tier already, or Dodo allows a customer one subscription; use `change`";
    CANCEL_SCHEDULED = 409 "cancel_scheduled" "a cancel is scheduled; resume the subscription first";
    CHANGE_SCHEDULED = 409 "change_scheduled" "another change waits for the billing date; to withdraw it, change to the current plan";
    CHANGE_PENDING = 409 "change_pending" "a change or a renewal awaits its payment, and the old plan goes on meanwhile";
    OFFER_CHANGED = 409 "offer_changed" "the subscription has changed, and this is no longer the `expected_action`; read the offers again";
    DECLINED = 409 "payment_declined" "the charge failed, and the old plan goes on; offer a new payment method";
    UNCHANGEABLE = 409 "change_not_supported" "Dodo changes no plan of this kind, such as an on-demand one or one into another currency";
    BAD_DISCOUNT = 409 "invalid_discount_code" "Dodo does not know a discount code, or it is used up or does not apply";
    NOTHING_TO_DISCOUNT = 409 "discount_needs_change" "discount codes apply only with a change of plan, and this plan is already the user's or scheduled";
    OLD_DISCOUNT = 409 "discount_code_expired" "a discount code has expired";
    UNKNOWN_PRODUCT = 422 "unknown_product" "product_id is not among those that are sold";
    BAD_QUANTITY = 422 "invalid_quantity" "Dodo does not sell this product in that quantity; a usage-based one takes only 1";
    TOO_SMALL = 422 "amount_too_small" "the total is below the least that Dodo charges";
    NOT_RECURRING = 422 "not_recurring" "product_id is a one-time product; offer a checkout";
    BAD_RETURN_URL = 422 "invalid_return_url" "return_url and cancel_url must have the origin of APP_URL, which must be set";
    NO_EMAIL = 422 "email_required" "Dodo needs an e-mail address, and the request has no valid one; send it as `email`";
}

impl Refusal {
    /// Whether the same call to Dodo might work later.
    pub fn may_pass(&self) -> bool {
        matches!(self, Self::Dodo(error) if error.may_pass())
            || matches!(self, Self::Rule(CHANGE_PENDING | PAYMENT_PENDING))
    }
}

impl From<Rule> for Refusal {
    fn from(rule: Rule) -> Self {
        Self::Rule(rule)
    }
}

impl From<ApiError> for Refusal {
    fn from(error: ApiError) -> Self {
        let ApiError::Refused { code: Some(code), status } = &error else { return Self::Dodo(error) };
        Self::Rule(match code.as_str() {
            // Two buyers raced for a code's last use. The code may well be good.
            "DISCOUNT_CONCURRENT_REDEMPTION" => return Self::Dodo(ApiError::Busy { wait: None }),
            _ if status.is_server_error() => return Self::Dodo(error),
            "PENDING_PLAN_CHANGE_EXISTS" => CHANGE_PENDING,
            "SCHEDULED_PLAN_CHANGE_EXISTS" => CHANGE_SCHEDULED,
            "PLAN_CHANGE_NOT_ALLOWED_FOR_SCHEDULED_CANCELLATION" => CANCEL_SCHEDULED,
            "INACTIVE_SUBSCRIPTION_PLAN_CHANGE_NOT_SUPPORTED" => INACTIVE,
            "ON_DEMAND_PLAN_CHANGE_NOT_SUPPORTED" | "UNSUPPORTED_ACTION" => UNCHANGEABLE,
            "CUSTOMER_HAS_EXISTING_SUBSCRIPTION" => HAS_SUBSCRIPTION,
            "PREVIOUS_PAYMENT_PENDING" => PAYMENT_PENDING,
            "PRODUCT_IS_DELETED" => UNKNOWN_PRODUCT,
            "INVALID_QUANTITY" => BAD_QUANTITY,
            "TOTAL_PAYMENT_AMOUNT_BELOW_MINIMUM_AMOUNT" => TOO_SMALL,
            "DISCOUNT_CODE_EXPIRED" => OLD_DISCOUNT,
            code if code.contains("DISCOUNT_") => BAD_DISCOUNT,
            _ => return Self::Dodo(error),
        })
    }
}

impl From<ImportError> for Refusal {
    fn from(error: ImportError) -> Self {
        match error {
            ImportError::Dodo(error) => error.into(),
            ImportError::Store(error) => error.into(),
        }
    }
}
