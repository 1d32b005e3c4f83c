//! `/demo`: an account page, and what stands in for its sign-in and its backend. Only `dev` serves it.
//!
//! Each POST takes JSON only, which a page on another origin cannot send here.

use std::sync::Arc;

use poem::{
    EndpointExt, IntoResponse, Response, Route,
    endpoint::make_sync,
    get, handler, post,
    web::{Data, Html, Json, Query},
};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{
    controls::Controls,
    sample::{DEMO_USER, Sample},
    secrets::Secrets,
    send::Sender,
    simulator::objects::new_id,
};
use crate::{
    api::error::{self, ApiError},
    store::{
        Store,
        change_log::{Change, Selection},
    },
};

pub struct Demo {
    pub secrets: Secrets,
    pub sender: Sender,
    pub store: Store,
    /// None beside a real account.
    pub controls: Option<Controls>,
}

type State<'a> = Data<&'a Arc<Demo>>;

pub fn routes(demo: Demo) -> Route {
    let asset = |content_type, text: &'static str| get(make_sync(move |_| text.with_content_type(content_type)));
    let routes = Route::new()
        .at("/", get(make_sync(|_| Html(include_str!("index.html")))))
        .at("/style.css", asset("text/css", include_str!("style.css")))
        .at("/app.js", asset("text/javascript", include_str!("app.js")))
        .at("/session", get(session))
        .at("/changes", get(changes))
        .at("/spend", post(spend))
        .at("/events", post(send));
    let routes =
        demo.controls.iter().fold(routes, |routes, controls| routes.nest("/simulator", controls.clone().routes()));
    let routes = routes.data(Arc::new(demo));
    Route::new().nest("/demo", routes.catch_all_error(async |failure| error::respond(failure)))
}

#[derive(Deserialize)]
struct SignIn {
    user: Option<String>,
}

#[handler]
fn session(Query(SignIn { user }): Query<SignIn>, demo: State<'_>) -> Result<Json<Value>, ApiError> {
    let id = user.as_deref().filter(|id| !id.is_empty()).unwrap_or(DEMO_USER);
    let token = demo.secrets.token_for(id).map_err(ApiError::bad_request)?;
    Ok(Json(json!({"access_token": token, "user": {"id": id}, "is_simulated": demo.controls.is_some()})))
}

/// What an app would have been told about a user or a team.
#[handler]
async fn changes(Query(SignIn { user }): Query<SignIn>, demo: State<'_>) -> Result<Json<Vec<Change>>, ApiError> {
    Ok(Json(
        demo.store
            .list_changes(&Selection { user_id: user.as_deref().or(Some(DEMO_USER)), ..Selection::default() }, 8)
            .await?,
    ))
}

#[derive(Deserialize)]
struct Job {
    user_id: Option<String>,
    meter: String,
    amount: i64,
}

/// What an app's backend does before a piece of work.
#[handler]
async fn spend(Json(Job { user_id, meter, amount }): Json<Job>, demo: State<'_>) -> Result<Json<Value>, ApiError> {
    Ok(Json(demo.store.spend(user_id.as_deref().unwrap_or(DEMO_USER), &meter, amount, &new_id("job")).await?))
}

#[handler]
async fn send(Json(sample): Json<Sample>, demo: State<'_>) -> Result<Response, ApiError> {
    let (status, reply) = demo.sender.send(&sample).await.map_err(ApiError::bad_request)?;
    Ok(Response::builder().status(status).content_type("application/json").body(reply))
}
