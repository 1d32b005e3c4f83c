//! The routes that call Dodo on the signed-in user's behalf.

use poem::{Endpoint, EndpointExt, Request, http::StatusCode};
use poem_openapi::{Object, OpenApi, payload, types::Example};
use serde::Serialize;

use super::{
    Services, State, Tag, body,
    error::{ApiError, errors},
    json::Json,
    me::{BAD_CLIENT, BAD_TOKEN, SignedIn},
    replies::Account,
};
use crate::{
    dodo::api::budget::Purpose,
    selling::{self, Visit, checkout::Order},
};

const TOO_FAST: &str = "`rate_limited`: a user gets a burst of 10 calls to this route, then one every 6 seconds.";
const NO_KEY: &str = "`not_configured`: `DODO_PAYMENTS_API_KEY` is not set.";
const UNAVAILABLE: &str =
    "`dodo_busy`: Dodo's rate limit is used up. Or `database_unavailable`, `keys_unavailable` or `overloaded`.";
const DODO_FAILED: &str = "`dodo_failed`: Dodo refused the call or did not answer.";

errors!(CheckoutError {
    400 => "`bad_request`: the body is not an order.",
    401 => BAD_TOKEN,
    403 => "`anonymous_user`: the user has not signed up. Or `client_not_allowed`.",
    408 => "`body_timeout`: the body took over 5 seconds.",
    409 => "`already_owned`: this product already grants the user a tier. `subscription_on_hold`: they have it, and it \
        needs a new payment method. `subscription_paused`: they have it, and can resume it in the portal.",
    413 => "`too_large`: the body is over 16 KiB.",
    415 => "`unsupported_media_type`: the body is not sent as `application/json`.",
    422 => "`unknown_product`, `invalid_return_url`, or `email_required` when the token has no address.",
    429 => TOO_FAST,
    501 => NO_KEY,
    502 => DODO_FAILED,
    503 => UNAVAILABLE,
});

errors!(RefreshError {
    401 => BAD_TOKEN,
    403 => BAD_CLIENT,
    429 => TOO_FAST,
    501 => NO_KEY,
    502 => DODO_FAILED,
    503 => UNAVAILABLE,
});

errors!(PortalError {
    401 => BAD_TOKEN,
    403 => BAD_CLIENT,
    404 => "`no_customer`: the user is not linked to a Dodo customer.",
    429 => TOO_FAST,
    501 => NO_KEY,
    502 => DODO_FAILED,
    503 => UNAVAILABLE,
});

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
        order: payload::Json<CheckoutRequest>,
    ) -> Result<Json<Checkout>, CheckoutError> {
        let CheckoutRequest { product_id, quantity, return_url } = order.0;
        let order = Order { product_id, quantity: quantity.unwrap_or(1), return_url };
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
    /// There the user cancels, changes plans and updates their card.
    #[oai(path = "/me/portal", method = "post", operation_id = "createPortal")]
    async fn portal(&self, state: State<'_>, user: SignedIn) -> Result<Json<Portal>, PortalError> {
        Ok(Json(Portal { portal_url: serve(&state, user, ("portal", Purpose::Selling), Visit::portal).await? }))
    }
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

/// poem would read a JSON body of any size, for any length of time.
fn small_body(endpoint: impl Endpoint) -> impl Endpoint {
    endpoint.before(async |mut request: Request| {
        let body = request.take_body();
        let (bytes, _) = body::read(request.headers(), body, 16 << 10).await?;
        request.set_body(bytes);
        Ok(request)
    })
}

#[derive(Object)]
#[oai(example)]
struct CheckoutRequest {
    /// A product in the `plans` table.
    product_id: String,
    /// One, unless given.
    #[oai(nullable, validator(minimum(value = "1")))]
    quantity: Option<i32>,
    /// Where the buyer lands afterwards, paid or not. It must have `APP_URL`'s origin, and defaults to `APP_URL`.
    #[oai(nullable)]
    return_url: Option<String>,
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
        Self { product_id: "pdt_pro".into(), quantity: Some(1), return_url }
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
