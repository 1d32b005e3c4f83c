//! The routes that read the signed-in user's own account.

use std::sync::Arc;

use poem::{Request, http::StatusCode};
use poem_openapi::{OpenApi, SecurityScheme, auth::Bearer, param::Query};

use super::{
    Services, State, Tag,
    codes::{DATABASE, IN_PERSON, TOKEN, code, errors},
    error::ApiError,
    json::Json,
    replies::{Account, PaymentPage, SubscriptionPage},
};
use crate::{auth::User, batch::PATIENCE, store};

errors!(pub ReadError: TOKEN, DATABASE);
errors!(PageError: TOKEN, IN_PERSON, DATABASE, &[code(400, "bad_request", "`limit` or `offset` is out of range")]);

/// A Supabase user's access token: `session.access_token`.
#[derive(SecurityScheme)]
#[oai(rename = "accessToken", ty = "bearer", bearer_format = "JWT", checker = "verify")]
pub struct SignedIn(Arc<User>);

impl SignedIn {
    /// For the routes that an OAuth client may call too.
    pub fn or_their_client(self) -> Arc<User> {
        self.0
    }

    pub fn in_person(self) -> Result<Arc<User>, ApiError> {
        if self.0.is_unlisted_client {
            let why = "this token belongs to an OAuth client that OAUTH_CLIENT_IDS does not list";
            return Err(ApiError::new(StatusCode::FORBIDDEN, "client_not_allowed", why));
        }
        Ok(self.0)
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
    async fn subscription(&self, state: State<'_>, user: SignedIn) -> Result<Json<Account>, ReadError> {
        Ok(Json(state.accounts.access(user.or_their_client()).await?.into()))
    }

    /// The user's subscriptions, newest first
    #[oai(path = "/me/subscriptions", method = "get", operation_id = "listSubscriptions")]
    async fn subscriptions(
        &self,
        state: State<'_>,
        user: SignedIn,
        #[oai(default = "page_size", validator(minimum(value = "1"), maximum(value = "100")))] limit: Query<i32>,
        #[oai(default, validator(minimum(value = "0")))] offset: Query<i32>,
    ) -> Result<Json<SubscriptionPage>, PageError> {
        let user = user.in_person()?;
        let store = state.store.within(PATIENCE);
        let query = |offset, limit| store.subscriptions_of(&user.id, offset, limit);
        let (items, next_offset) = page(offset.0, limit.0, query).await?;
        Ok(Json(SubscriptionPage { items, next_offset }))
    }

    /// The user's payments, newest first
    #[oai(path = "/me/payments", method = "get", operation_id = "listPayments")]
    async fn payments(
        &self,
        state: State<'_>,
        user: SignedIn,
        #[oai(default = "page_size", validator(minimum(value = "1"), maximum(value = "100")))] limit: Query<i32>,
        #[oai(default, validator(minimum(value = "0")))] offset: Query<i32>,
    ) -> Result<Json<PaymentPage>, PageError> {
        let user = user.in_person()?;
        let store = state.store.within(PATIENCE);
        let query = |offset, limit| store.payments_of(&user.id, offset, limit);
        let (items, next_offset) = page(offset.0, limit.0, query).await?;
        Ok(Json(PaymentPage { items, next_offset }))
    }
}

fn page_size() -> i32 {
    20
}

/// Asks for one row more than the page holds, to learn whether another follows.
async fn page<Row, Item: From<Row>, Rows: Future<Output = store::Result<Vec<Row>>>>(
    offset: i32,
    limit: i32,
    query: impl FnOnce(usize, usize) -> Rows,
) -> Result<(Vec<Item>, Option<i64>), ApiError> {
    let (offset, limit) = (offset as usize, limit as usize);
    let rows = query(offset, limit + 1).await?;
    let next_offset = (rows.len() > limit).then_some((offset + limit) as i64);
    Ok((rows.into_iter().take(limit).map(Item::from).collect(), next_offset))
}
