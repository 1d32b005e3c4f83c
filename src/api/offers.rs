//! `GET /me/offers`: which button a pricing page shows for each product.

use poem_openapi::{Object, OpenApi};
use serde::Serialize;

use super::{
    State, Tag,
    codes::{DATABASE, IN_PERSON, TOKEN, errors},
    json::Json,
    me::SignedIn,
};
use crate::selling::offers;

errors!(OffersError: TOKEN, IN_PERSON, DATABASE);

pub struct OffersApi;

#[OpenApi(tag = "Tag::Billing")]
impl OffersApi {
    /// What the user can do about each product on sale
    ///
    /// It never calls Dodo. The service refuses no action that it offers, though Dodo or the card may.
    #[oai(path = "/me/offers", method = "get", operation_id = "listOffers")]
    async fn offers(&self, state: State<'_>, user: SignedIn) -> Result<Json<Offers>, OffersError> {
        let user = user.in_person()?;
        let standing = state.accounts.history(&user, async |store| store.standing(&user.id).await).await?;
        let items = offers::list(&standing, user.is_anonymous).map(|offer| Offer {
            product_id: offer.product_id.into(),
            action: offer.action.into(),
            trial_period_days: offer.trial_period_days,
            ends_subscription: offer.ends_subscription,
            needs_email: offer.action == "buy" && user.email.is_none() && standing.customer_id.is_none(),
            subscription_id: offer.subscription_id.map(Into::into),
        });
        Ok(Json(Offers { items: items.collect() }))
    }
}

#[derive(Object, Serialize)]
struct Offers {
    /// Lowest tier first, and packs last.
    items: Vec<Offer>,
}

#[derive(Object, Serialize)]
struct Offer {
    product_id: String,
    /// `buy` (checkout); `upgrade`, `downgrade` or `keep` (change); `resume`; `fix_payment` (payment-method);
    /// `unpause` (the portal); or with no route `current`, `owned`, `wait`, `contact` or `sign_up`.
    action: String,
    /// For `buy`: the days until the first full charge. Otherwise 0.
    trial_period_days: i64,
    /// For `buy` of a tier for life: the service will cancel the subscription that this replaces. Say so first.
    ends_subscription: bool,
    /// For `buy`: the user signs in without an e-mail address, so ask for one and send it as checkout's `email`.
    needs_email: bool,
    /// The subscription that the action is about. Send it along.
    #[oai(nullable)]
    subscription_id: Option<String>,
}
