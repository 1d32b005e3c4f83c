//! The routes that read the signed-in user's own account.

use std::sync::Arc;

use poem::{Request, http::StatusCode};
use poem_openapi::{OpenApi, SecurityScheme, auth::Bearer, param::Query};

use super::{
    Services, State, Tag,
    codes::{DATABASE, IN_PERSON, MANAGER, TOKEN, code, errors},
    error::ApiError,
    json::Json,
    replies::{Account, PaymentPage, Subscription, SubscriptionPage},
};
use crate::{
    auth::User,
    selling::{
        offers,
        refusal::{NOT_MANAGER, Refusal, UNKNOWN_TEAM},
    },
    store::billing_state::Owned,
    users::actor::Actor,
};

errors!(pub ReadError: TOKEN, DATABASE);
errors!(PageError: TOKEN, IN_PERSON, MANAGER, DATABASE, &[code(400, "bad_request", "`limit` or `offset` is out of range")]);

/// A Supabase user's access token: `session.access_token`.
#[derive(SecurityScheme)]
#[oai(rename = "accessToken", ty = "bearer", bearer_format = "JWT", checker = "verify")]
pub struct SignedIn(Arc<User>);

/// `?team=`, which every `/me` route takes.
pub type Team = Query<Option<String>>;

impl SignedIn {
    /// For the routes that an OAuth client may call too.
    pub async fn or_their_client(self, services: &Services, team: Team) -> Result<Actor, ApiError> {
        Ok(services.accounts.actor(self.0, team.0.as_deref()).await?.ok_or(Refusal::Rule(UNKNOWN_TEAM))?)
    }

    pub async fn in_person(self, services: &Services, team: Team) -> Result<Actor, ApiError> {
        if self.0.is_unlisted_client {
            let why = "this token belongs to an OAuth client that OAUTH_CLIENT_IDS does not list";
            return Err(ApiError::new(StatusCode::FORBIDDEN, "client_not_allowed", why));
        }
        self.or_their_client(services, team).await
    }

    pub async fn into_manager(self, services: &Services, team: Team) -> Result<Actor, ApiError> {
        Ok(Some(self.in_person(services, team).await?).filter(Actor::can_manage).ok_or(Refusal::Rule(NOT_MANAGER))?)
    }
}

async fn verify(request: &Request, bearer: Bearer) -> poem::Result<Arc<User>> {
    let services = request.data::<Arc<Services>>().expect("the app adds its services to every request");
    Ok(services.verifier.verify(&bearer.token).await.map_err(ApiError::from)?)
}

pub struct MeApi;

#[OpenApi(tag = "Tag::Account")]
impl MeApi {
    /// The user's tier and subscription
    ///
    /// A user who never paid gets the free tier. If the database is down the answer is 503, never the free tier.
    #[oai(path = "/me/subscription", method = "get", operation_id = "getSubscription")]
    async fn subscription(
        &self,
        state: State<'_>,
        user: SignedIn,
        /// A team's id, to act for that team and not for the user.
        team: Team,
    ) -> Result<Json<Account>, ReadError> {
        Ok(Json(state.accounts.access(user.or_their_client(&state, team).await?.owner_id).await?.into()))
    }

    /// The user's subscriptions, newest first
    ///
    /// Each subscription's `actions` say what the user can do with it.
    #[oai(path = "/me/subscriptions", method = "get", operation_id = "listSubscriptions")]
    async fn subscriptions(
        &self,
        state: State<'_>,
        user: SignedIn,
        /// A team's id, to act for that team and not for the user.
        team: Team,
        #[oai(default = "page_size", validator(minimum(value = "1"), maximum(value = "100")))] limit: Query<i32>,
        #[oai(default, validator(minimum(value = "0")))] offset: Query<i32>,
    ) -> Result<Json<SubscriptionPage>, PageError> {
        let actor = user.into_manager(&state, team).await?;
        let (offset, limit) = (offset.0 as usize, limit.0 as usize);
        let (rows, billing) = state
            .accounts
            .history(&actor.caller, async |store| {
                tokio::try_join!(
                    store.subscriptions_of(&actor.owner_id, offset, limit + 1),
                    store.billing_state(&actor.owner_id)
                )
            })
            .await?;
        let (mut items, next_offset) = page::<_, Subscription>(rows, offset, limit);
        for item in &mut items {
            let owned = billing.subscription(&item.subscription_id);
            let actions = owned.map(|owned| offers::actions(&billing, &actor, owned));
            item.actions = Some(actions.into_iter().flatten().map(String::from).collect());
            item.owed_change = owned.and_then(Owned::change_to_schedule_again).map(Into::into);
        }
        Ok(Json(SubscriptionPage { items, next_offset }))
    }

    /// The user's payments, newest first
    #[oai(path = "/me/payments", method = "get", operation_id = "listPayments")]
    async fn payments(
        &self,
        state: State<'_>,
        user: SignedIn,
        /// A team's id, to act for that team and not for the user.
        team: Team,
        #[oai(default = "page_size", validator(minimum(value = "1"), maximum(value = "100")))] limit: Query<i32>,
        #[oai(default, validator(minimum(value = "0")))] offset: Query<i32>,
    ) -> Result<Json<PaymentPage>, PageError> {
        let actor = user.into_manager(&state, team).await?;
        let (offset, limit) = (offset.0 as usize, limit.0 as usize);
        let rows = state
            .accounts
            .history(&actor.caller, async |store| store.payments_of(&actor.owner_id, offset, limit + 1).await)
            .await?;
        let (items, next_offset) = page(rows, offset, limit);
        Ok(Json(PaymentPage { items, next_offset }))
    }
}

fn page_size() -> i32 {
    20
}

/// `rows` has one more than the page holds if another follows.
fn page<Row, Item: From<Row>>(rows: Vec<Row>, offset: usize, limit: usize) -> (Vec<Item>, Option<i64>) {
    let next_offset = (rows.len() > limit).then_some((offset + limit) as i64);
    (rows.into_iter().take(limit).map(Item::from).collect(), next_offset)
}
