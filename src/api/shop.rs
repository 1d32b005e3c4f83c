//! The routes that call Dodo on the signed-in user's behalf.

use poem::http::StatusCode;
use poem_openapi::{ApiResponse, Object, OpenApi, param::Path, payload::Binary, types::Example};
use serde::Serialize;

use super::{
    Services, State, Tag,
    body::small_body,
    codes::{BODY, DATABASE, DODO, IN_PERSON, TOKEN, errors},
    error::ApiError,
    features::JsonObject,
    json::Json,
    me::SignedIn,
    replies::Account,
    request::{Body, Loose},
};
use crate::{
    dodo::api::budget::Purpose,
    selling::{self, Visit, checkout::Order, refusal::*},
};

errors!(CheckoutError: TOKEN, IN_PERSON, BODY, DATABASE, DODO, &[
    ANONYMOUS, ERASED, ALREADY_OWNED, ON_HOLD, NO_CARD, PAUSED, REVERSED, CANCEL_SCHEDULED, HAS_SUBSCRIPTION,
    PAYMENT_PENDING, BAD_DISCOUNT, OLD_DISCOUNT,
    UNKNOWN_PRODUCT, BAD_QUANTITY, TOO_SMALL, BAD_RETURN_URL, NO_EMAIL,
]);
errors!(RefreshError: TOKEN, IN_PERSON, DATABASE, DODO);
errors!(PortalError: TOKEN, IN_PERSON, DATABASE, DODO, &[NO_CUSTOMER]);
errors!(InvoiceError: TOKEN, IN_PERSON, DATABASE, DODO, &[NO_INVOICE, NO_CUSTOMER]);

pub struct ShopApi;

#[OpenApi(tag = "Tag::Billing")]
impl ShopApi {
    /// Start a checkout
    ///
    /// Creates and links the user's one Dodo customer if need be, and pins the checkout to it.
    #[oai(path = "/me/checkout", method = "post", operation_id = "createCheckout", transform = "small_body")]
    async fn checkout(
        &self,
        state: State<'_>,
        user: SignedIn,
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
        let (quantity, discount_codes) = (quantity.unwrap_or(1), discount_codes.unwrap_or_default());
        let (email, metadata, billing_currency) = (email.0, metadata.0.unwrap_or_default(), billing_currency.0);
        let order =
            Order { product_id, quantity, return_url, cancel_url, discount_codes, email, metadata, billing_currency };
        let checkout_url = serve(&state, user, ("checkout", Purpose::Selling), |visit| visit.checkout(order)).await?;
        Ok(Json(Checkout { checkout_url }))
    }

    /// Fetch the user's purchases from Dodo
    ///
    /// Answers as `GET /me/subscription` does. Call it on the success page, which can beat the webhook.
    #[oai(path = "/me/subscription/refresh", method = "post", operation_id = "refreshSubscription")]
    async fn refresh(&self, state: State<'_>, user: SignedIn) -> Result<Json<Account>, RefreshError> {
        Ok(Json(serve(&state, user, ("refresh", Purpose::Refreshing), Visit::refresh).await?.into()))
    }

    /// Open Dodo's customer portal
    ///
    /// There the user finds their invoices, and can cancel or update their card too.
    #[oai(path = "/me/portal", method = "post", operation_id = "createPortal")]
    async fn portal(&self, state: State<'_>, user: SignedIn) -> Result<Json<Portal>, PortalError> {
        Ok(Json(Portal { portal_url: serve(&state, user, ("portal", Purpose::Selling), Visit::portal).await? }))
    }

    /// A payment's invoice
    ///
    /// Passes on Dodo's PDF. The payment must be the user's, and on the customer that they are linked to.
    #[oai(path = "/me/payments/:payment_id/invoice", method = "get", operation_id = "getInvoice")]
    async fn invoice(
        &self,
        state: State<'_>,
        user: SignedIn,
        payment_id: Path<String>,
    ) -> Result<Invoice, InvoiceError> {
        let pdf = serve(&state, user, ("invoice", Purpose::Refreshing), |visit| visit.invoice(payment_id.0)).await?;
        Ok(Invoice::Pdf(Binary(pdf)))
    }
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
    action: (&'static str, Purpose),
    work: impl FnOnce(Visit) -> Work,
) -> Result<T, ApiError> {
    let user = user.in_person()?;
    let no_key = || ApiError::new(StatusCode::NOT_IMPLEMENTED, "not_configured", "DODO_PAYMENTS_API_KEY is not set");
    Ok(services.shop.clone().ok_or_else(no_key)?.serve(user, action, work).await?)
}

#[derive(Object)]
#[oai(example)]
struct CheckoutRequest {
    /// A product in the `plans` or the `packs` table.
    product_id: String,
    /// One, unless given.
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
    /// Where receipts go. It counts only if the token has no address, as after a sign-in by phone.
    #[oai(nullable)]
    email: Loose<String>,
    /// For Dodo's subscription and first payment: up to 49 texts, numbers or booleans. It cannot name an owner.
    #[oai(nullable)]
    metadata: Loose<JsonObject>,
    /// Such as `EUR`. It is dropped if Dodo refuses it.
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
