//! The routes that change the signed-in user's subscription.

use chrono::{DateTime, Utc};
use poem_openapi::{Enum, Object, OpenApi, types::ToJSON};
use serde::Serialize;

use super::{
    State, Tag,
    body::small_body,
    codes::{BODY, BUYER, DATABASE, DODO, IN_PERSON, Rule, TOKEN, errors},
    json::Json,
    me::{SignedIn, Team},
    replies::Account,
    request::{Body, Loose},
    shop::serve,
};
use crate::{
    dodo::api::{budget::Purpose::Managing, subscriptions::Quote},
    selling::{plan::Wish, refusal::*},
};

const PAYER: &[Rule] = &[NO_SUBSCRIPTION, NO_CUSTOMER, INACTIVE];
const PLAN: &[Rule] = &[
    ALREADY_OWNED,
    ON_HOLD,
    NO_CARD,
    PAYMENT_PENDING,
    PAUSED,
    REVERSED,
    CANCEL_SCHEDULED,
    CHANGE_SCHEDULED,
    CHANGE_PENDING,
    OFFER_CHANGED,
    UNCHANGEABLE,
    UNKNOWN_PRODUCT,
    NOT_RECURRING,
    BAD_QUANTITY,
    TOO_FEW_SEATS,
    TOO_SMALL,
    BAD_DISCOUNT,
    NOTHING_TO_DISCOUNT,
    OLD_DISCOUNT,
];

errors!(CancelError: TOKEN, IN_PERSON, BUYER, BODY, DATABASE, DODO, &[NO_SUBSCRIPTION]);
errors!(ResumeError: TOKEN, IN_PERSON, BUYER, BODY, DATABASE, DODO, PAYER, &[ALREADY_OWNED]);
errors!(PreviewError: TOKEN, IN_PERSON, BUYER, BODY, DATABASE, DODO, PAYER, PLAN, &[DECLINED]);
errors!(ChangeError: TOKEN, IN_PERSON, BUYER, BODY, DATABASE, DODO, PAYER, PLAN, &[DECLINED]);
errors!(CardError: TOKEN, IN_PERSON, BUYER, BODY, DATABASE, DODO, PAYER, &[ALREADY_OWNED, BAD_RETURN_URL]);

pub struct ManageApi;

#[OpenApi(prefix_path = "/me/subscription", tag = "Tag::Billing")]
impl ManageApi {
    /// Cancel
    ///
    /// At the period's end, or at once if the subscription is past due, on hold, paused or left unpaid by a
    /// chargeback or refund. A repeat with no id, within a minute, changes nothing.
    #[oai(path = "/cancel", method = "post", operation_id = "cancelSubscription", transform = "small_body")]
    async fn cancel(
        &self,
        state: State<'_>,
        user: SignedIn,
        /// A team's id, to act for that team and not for the user.
        team: Team,
        body: Body<CancelRequest>,
    ) -> Result<Json<Account>, CancelError> {
        let CancelRequest { subscription_id, feedback, comment } = body.0;
        let feedback = feedback.and_then(|feedback| Some(feedback.to_json()?.as_str()?.to_owned()));
        let account = serve(&state, user, team, ("cancel", Managing), |session| {
            session.cancel(subscription_id, feedback, comment)
        });
        Ok(Json(account.await?.into()))
    }

    /// Undo a scheduled cancel
    ///
    /// It is refused if the user has that tier, or a higher one, for life.
    #[oai(path = "/resume", method = "post", operation_id = "resumeSubscription", transform = "small_body")]
    async fn resume(
        &self,
        state: State<'_>,
        user: SignedIn,
        /// A team's id, to act for that team and not for the user.
        team: Team,
        body: Body<ResumeRequest>,
    ) -> Result<Json<Account>, ResumeError> {
        Ok(Json(
            serve(&state, user, team, ("resume", Managing), |session| session.resume(body.0.subscription_id))
                .await?
                .into(),
        ))
    }

    /// Ask what a change of plan would charge
    #[oai(path = "/preview", method = "post", operation_id = "previewChange", transform = "small_body")]
    async fn preview(
        &self,
        state: State<'_>,
        user: SignedIn,
        /// A team's id, to act for that team and not for the user.
        team: Team,
        body: Body<ChangeRequest>,
    ) -> Result<Json<Preview>, PreviewError> {
        let quote = serve(&state, user, team, ("preview", Managing), |session| session.preview(body.0.into()));
        let Quote { amount, currency, effective_at } = quote.await?;
        Ok(Json(Preview { amount, currency, effective_at }))
    }

    /// Change plans
    ///
    /// An upgrade applies now, prorated, and a downgrade at the billing date. Rank decides which it is, and price
    /// breaks a tie. Naming the current plan withdraws a change that waits. A repeat never charges twice.
    #[oai(path = "/change", method = "post", operation_id = "changePlan", transform = "small_body")]
    async fn change(
        &self,
        state: State<'_>,
        user: SignedIn,
        /// A team's id, to act for that team and not for the user.
        team: Team,
        body: Body<ChangeRequest>,
    ) -> Result<Json<Account>, ChangeError> {
        Ok(Json(serve(&state, user, team, ("change", Managing), |session| session.change(body.0.into())).await?.into()))
    }

    /// Open a page for a new card
    ///
    /// If the subscription is on hold, saving a card also pays what is due.
    #[oai(path = "/payment-method", method = "post", operation_id = "updatePaymentMethod", transform = "small_body")]
    async fn card(
        &self,
        state: State<'_>,
        user: SignedIn,
        /// A team's id, to act for that team and not for the user.
        team: Team,
        body: Body<PaymentMethodRequest>,
    ) -> Result<Json<PaymentMethodPage>, CardError> {
        let PaymentMethodRequest { subscription_id, return_url } = body.0;
        let page = serve(&state, user, team, ("payment-method", Managing), |session| {
            session.payment_method(subscription_id, return_url)
        });
        Ok(Json(PaymentMethodPage { payment_url: page.await? }))
    }
}

#[derive(Object)]
struct CancelRequest {
    /// Defaults to the subscription that `/me/subscription` shows.
    #[oai(nullable)]
    subscription_id: Option<String>,
    feedback: Option<Feedback>,
    #[oai(nullable)]
    comment: Option<String>,
}

#[derive(Enum)]
#[oai(rename_all = "snake_case")]
enum Feedback {
    TooExpensive,
    MissingFeatures,
    SwitchedService,
    Unused,
    CustomerService,
    LowQuality,
    TooComplex,
    Other,
}

#[derive(Object)]
struct ResumeRequest {
    /// Defaults to the subscription that `/me/subscription` shows.
    #[oai(nullable)]
    subscription_id: Option<String>,
}

#[derive(Object)]
struct ChangeRequest {
    /// Defaults to the user's subscription of the product's tier, or else the one that `/me/subscription` shows.
    #[oai(nullable)]
    subscription_id: Option<String>,
    /// A recurring product in the `plans` table.
    product_id: String,
    /// By default as `/me/offers` says. On a plan that is sold by the seat, more seats apply now and keep the billing
    /// date, and fewer wait for it.
    #[oai(nullable, validator(minimum(value = "1")))]
    quantity: Option<i32>,
    /// Up to 20 codes, which replace the subscription's. If there are none, Dodo keeps the discounts that survive a change.
    #[oai(nullable)]
    discount_codes: Loose<Vec<String>>,
    /// The offer's `action` that the user chose. If the offer has changed since, nothing is changed or charged.
    #[oai(nullable)]
    expected_action: Option<String>,
}

#[derive(Object)]
struct PaymentMethodRequest {
    /// Defaults to a subscription that needs a card, or else the one that `/me/subscription` shows.
    #[oai(nullable)]
    subscription_id: Option<String>,
    /// It must have `APP_URL`'s origin, and defaults to `APP_URL`.
    #[oai(nullable)]
    return_url: Option<String>,
}

#[derive(Object, Serialize)]
struct Preview {
    /// What is charged now, with tax, in the currency's smallest unit.
    amount: i64,
    currency: String,
    /// When the new plan would begin.
    effective_at: DateTime<Utc>,
}

#[derive(Object, Serialize)]
struct PaymentMethodPage {
    /// Send the browser here.
    payment_url: String,
}

impl From<ChangeRequest> for Wish {
    fn from(
        ChangeRequest { subscription_id, product_id, quantity, discount_codes, expected_action }: ChangeRequest,
    ) -> Self {
        Self {
            subscription_id,
            product_id,
            quantity,
            discount_codes: discount_codes.0.unwrap_or_default(),
            expected_action,
        }
    }
}
