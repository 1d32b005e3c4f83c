//! `GET /me/usage`.

use chrono::{DateTime, Utc};
use poem_openapi::{Object, OpenApi};
use serde::Serialize;

use super::{
    State, Tag,
    json::Json,
    me::{ReadError, SignedIn, Team},
};
use crate::store::ledger;

pub struct UsageApi;

#[OpenApi(tag = "Tag::Account")]
impl UsageApi {
    /// What the user has left of each meter
    ///
    /// Use this to display usage. To spend, your backend calls the SQL function `billing_spend`.
    #[oai(path = "/me/usage", method = "get", operation_id = "getUsage")]
    async fn usage(
        &self,
        state: State<'_>,
        user: SignedIn,
        /// A team's id, to act for that team and not for the user.
        team: Team,
    ) -> Result<Json<Usage>, ReadError> {
        let rows = state.accounts.usage(user.or_their_client(&state, team).await?.owner_id).await?;
        Ok(Json(Usage { meters: rows.into_iter().map(Meter::from).collect() }))
    }
}

#[derive(Object, Serialize)]
struct Usage {
    /// Every meter that `allowances` or `packs` names.
    meters: Vec<Meter>,
}

#[derive(Object, Serialize)]
struct Meter {
    user_id: String,
    meter: String,
    /// What is left of the allowance, plus `credits`. Null means unlimited.
    #[oai(nullable)]
    remaining: Option<i64>,
    /// For the whole window. Null is unlimited, and 0 means that the tier has none.
    #[oai(nullable)]
    allowance: Option<i64>,
    /// How much of the allowance was used in this window. After a downgrade it can exceed the allowance.
    used: i64,
    /// When the next window starts. Null if there is none.
    #[oai(nullable)]
    resets_at: Option<DateTime<Utc>>,
    /// What is left of packs and of credits that were given.
    credits: i64,
}

impl From<ledger::Usage> for Meter {
    fn from(ledger::Usage { user_id, meter, remaining, allowance, used, resets_at, credits }: ledger::Usage) -> Self {
        Self { user_id, meter, remaining, allowance, used, resets_at, credits }
    }
}
