//! `GET /me/offers`: which button a pricing page shows for each product.

use poem_openapi::{Object, OpenApi};
use serde::Serialize;

use super::{
    State, Tag,
    codes::{DATABASE, IN_PERSON, TOKEN, errors},
    json::Json,
    me::{SignedIn, Team},
};
use crate::selling::offers;

errors!(OffersError: TOKEN, IN_PERSON, DATABASE);

pub struct OffersApi;

#[OpenApi(tag = "Tag::Billing")]
impl OffersApi {
    /// What the user can do about each product on sale
    ///
    /// It never calls Dodo. The service accepts every action that it offers, but Dodo may still refuse it or decline the card.
    #[oai(path = "/me/offers", method = "get", operation_id = "listOffers")]
    async fn offers(
        &self,
        state: State<'_>,
        user: SignedIn,
        /// A team's id, to act for that team and not for the user.
        team: Team,
    ) -> Result<Json<Offers>, OffersError> {
        let actor = user.in_person(&state, team).await?;
        let billing =
            state.accounts.history(&actor.caller, async |store| store.billing_state(&actor.owner_id).await).await?;
        let items = offers::list(&billing, &actor).map(|offer| Offer {
            product_id: offer.product_id.into(),
            action: offer.action.into(),
            quantity: offer.quantity,
            trial_period_days: offer.trial_period_days,
            ends_subscription: offer.ends_subscription,
            needs_email: offer.action == "buy" && actor.caller.email.is_none() && billing.customer_id.is_none(),
            subscription_id: offer.subscription_id.map(Into::into),
        });
        Ok(Json(Offers { items: items.collect(), members: actor.members(), can_manage: actor.can_manage() }))
    }
}

#[derive(Object, Serialize)]
struct Offers {
    /// Lowest tier first, and packs last.
    items: Vec<Offer>,
    /// The fewest seats that can be bought: the team's members, or 1 for a user.
    members: i32,
    /// False for a team member who is not a manager.
    can_manage: bool,
}

#[derive(Object, Serialize)]
struct Offer {
    product_id: String,
    /// `buy` (checkout); `upgrade`, `downgrade` or `keep` (change); `resume`; `fix_payment` (payment-method);
    /// `unpause` (the portal); or with no route `current`, `owned`, `wait`, `contact`, `sign_up` or `ask_manager`.
    action: String,
    /// What the route takes if you send no `quantity`.
    quantity: i32,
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
