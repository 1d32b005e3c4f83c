//! The routes that call Dodo on the signed-in user's behalf.

use poem::http::StatusCode;
use poem_openapi::{ApiResponse, Object, OpenApi, param::Path, payload::Binary, types::Example};
use serde::Serialize;

use super::{
    Services, State, Tag,
    body::small_body,
    codes::{BODY, BUYER, DATABASE, DODO, IN_PERSON, TOKEN, errors},
    error::ApiError,
    features::JsonObject,
    json::Json,
    me::{SignedIn, Team},
    replies::Account,
    request::{Body, Loose},
};
use crate::{
    dodo::api::budget::Purpose,
    selling::{self, Session, checkout::Order, refusal::*},
};

errors!(CheckoutError: TOKEN, IN_PERSON, BUYER, BODY, DATABASE, DODO, &[
    TOO_FEW_SEATS, ALREADY_OWNED, ON_HOLD, NO_CARD, PAUSED, REVERSED, CANCEL_SCHEDULED, HAS_SUBSCRIPTION,
    PAYMENT_PENDING, BAD_DISCOUNT, OLD_DISCOUNT,
    UNKNOWN_PRODUCT, BAD_QUANTITY, TOO_SMALL, BAD_RETURN_URL, NO_EMAIL,
]);
errors!(RefreshError: TOKEN, IN_PERSON, BUYER, DATABASE, DODO);
errors!(PortalError: TOKEN, IN_PERSON, BUYER, DATABASE, DODO, &[NO_CUSTOMER]);
errors!(EmailError: TOKEN, IN_PERSON, BUYER, BODY, DATABASE, DODO, &[NO_CUSTOMER, NO_EMAIL]);
errors!(InvoiceError: TOKEN, IN_PERSON, BUYER, DATABASE, DODO, &[NO_INVOICE, NO_CUSTOMER]);

pub struct ShopApi;

#[OpenApi(tag = "Tag::Billing")]
impl ShopApi {
    /// Start a checkout
    ///
    /// Creates a Dodo customer for the user if they have none. The purchase is always made as that customer.
    #[oai(path = "/me/checkout", method = "post", operation_id = "createCheckout", transform = "small_body")]
    async fn checkout(
        &self,
        state: State<'_>,
        user: SignedIn,
        /// A team's id, to act for that team and not for the user.
        team: Team,
        order: Body<CheckoutRequest>,
    ) -> Result<Json<Checkout>, CheckoutError> {
        let CheckoutRequest {
            product_id,
            quantity,
            return_url,
            cancel_url,
            discount_codes,
            email,
            metadata,
            billing_currency,
        } = order.0;
        let discount_codes = discount_codes.unwrap_or_default();
        let (email, metadata, billing_currency) = (email.0, metadata.0.unwrap_or_default(), billing_currency.0);
        let order =
            Order { product_id, quantity, return_url, cancel_url, discount_codes, email, metadata, billing_currency };
        let checkout_url =
            serve(&state, user, team, ("checkout", Purpose::Selling), |session| session.checkout(order)).await?;
        Ok(Json(Checkout { checkout_url }))
    }

    /// Fetch the user's purchases from Dodo
    ///
    /// Answers as `GET /me/subscription` does. Call it after checkout, since the buyer can return before the webhook arrives.
    #[oai(path = "/me/subscription/refresh", method = "post", operation_id = "refreshSubscription")]
    async fn refresh(
        &self,
        state: State<'_>,
        user: SignedIn,
        /// A team's id, to act for that team and not for the user.
        team: Team,
    ) -> Result<Json<Account>, RefreshError> {
        Ok(Json(serve(&state, user, team, ("refresh", Purpose::Refreshing), Session::refresh).await?.into()))
    }

    /// Open Dodo's customer portal
    ///
    /// There the user finds their invoices, and can cancel or update their card too.
    #[oai(path = "/me/portal", method = "post", operation_id = "createPortal")]
    async fn portal(
        &self,
        state: State<'_>,
        user: SignedIn,
        /// A team's id, to act for that team and not for the user.
        team: Team,
    ) -> Result<Json<Portal>, PortalError> {
        Ok(Json(Portal { portal_url: serve(&state, user, team, ("portal", Purpose::Selling), Session::portal).await? }))
    }

    /// Change where receipts go
    ///
    /// Sets the e-mail address of the Dodo customer, as when the manager who paid has left the team.
    #[oai(path = "/me/billing-email", method = "post", operation_id = "setBillingEmail", transform = "small_body")]
    async fn billing_email(
        &self,
        state: State<'_>,
        user: SignedIn,
        /// A team's id, to act for that team and not for the user.
        team: Team,
        body: Body<BillingEmail>,
    ) -> Result<Json<BillingEmail>, EmailError> {
        let email = serve(&state, user, team, ("billing-email", Purpose::Managing), |session| {
            session.set_billing_email(body.0.email)
        });
        Ok(Json(BillingEmail { email: email.await? }))
    }

    /// A payment's invoice
    ///
    /// Passes on Dodo's PDF. The payment must be the user's, and on the customer that they are linked to.
    #[oai(path = "/me/payments/:payment_id/invoice", method = "get", operation_id = "getInvoice")]
    async fn invoice(
        &self,
        state: State<'_>,
        user: SignedIn,
        /// A team's id, to act for that team and not for the user.
        team: Team,
        payment_id: Path<String>,
    ) -> Result<Invoice, InvoiceError> {
        let pdf = serve(&state, user, team, ("invoice", Purpose::Refreshing), |session| session.invoice(payment_id.0))
            .await?;
        Ok(Invoice::Pdf(Binary(pdf)))
    }
}

#[derive(Object, Serialize)]
struct BillingEmail {
    email: String,
}

#[derive(ApiResponse)]
enum Invoice {
    /// The invoice.
    #[oai(status = 200, content_type = "application/pdf")]
    Pdf(Binary<Vec<u8>>),
}

pub async fn serve<T: Send + 'static, Work: Future<Output = selling::Result<T>> + Send + 'static>(
    services: &Services,
    user: SignedIn,
    team: Team,
    action: (&'static str, Purpose),
    work: impl FnOnce(Session) -> Work,
) -> Result<T, ApiError> {
    let actor = user.into_manager(services, team).await?;
    let no_key = || ApiError::new(StatusCode::NOT_IMPLEMENTED, "not_configured", "DODO_PAYMENTS_API_KEY is not set");
    Ok(services.shop.clone().ok_or_else(no_key)?.serve(actor, action, work).await?)
}

#[derive(Object)]
#[oai(example)]
struct CheckoutRequest {
    /// A product in the `plans` or the `packs` table.
    product_id: String,
    /// By default 1, or the team's members for a product that is sold by the seat.
    #[oai(nullable, validator(minimum(value = "1")))]
    quantity: Option<i32>,
    /// Where the buyer lands afterwards, paid or not. It must have `APP_URL`'s origin, and defaults to `APP_URL`.
    #[oai(nullable)]
    return_url: Option<String>,
    /// Where the checkout's back button leads, also within `APP_URL`'s origin. Without it there is no button.
    #[oai(nullable)]
    cancel_url: Option<String>,
    /// Applied in order.
    #[oai(nullable, validator(max_items = 20))]
    discount_codes: Option<Vec<String>>,
    /// Where receipts go. For a user it counts only if the token has no address, as after a sign-in by phone.
    /// For a team it replaces the present one.
    #[oai(nullable)]
    email: Loose<String>,
    /// For Dodo's subscription and first payment: up to 49 texts, numbers or booleans. It cannot name an owner.
    #[oai(nullable)]
    metadata: Loose<JsonObject>,
    /// Such as `EUR`. If Dodo refuses the currency, checkout opens without it.
    #[oai(nullable)]
    billing_currency: Loose<String>,
}

#[derive(Object, Serialize)]
#[oai(example)]
struct Checkout {
    /// Send the browser here.
    checkout_url: String,
}

#[derive(Object, Serialize)]
#[oai(example)]
struct Portal {
    /// Send the browser here.
    portal_url: String,
}

impl Example for CheckoutRequest {
    fn example() -> Self {
        let return_url = Some("https://app.example.com/welcome".into());
        Self {
            product_id: "pdt_pro".into(),
            quantity: Some(1),
            return_url,
            cancel_url: None,
            discount_codes: None,
            email: Loose(None),
            metadata: Loose(None),
            billing_currency: Loose(None),
        }
    }
}

impl Example for Checkout {
    fn example() -> Self {
        Self { checkout_url: "https://checkout.example.com/session/cks_9Vb1".into() }
    }
}

impl Example for Portal {
    fn example() -> Self {
        Self { portal_url: "https://portal.example.com/session/3Lm6".into() }
    }
}
