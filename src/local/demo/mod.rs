//! `/demo`: an account page, and what stands in for its sign-in and its backend. Only `dev` serves it.
//!
//! Each POST takes JSON only, which a page on another origin cannot send here.

use std::sync::Arc;

use poem::{
    EndpointExt, IntoResponse, Response, Route,
    endpoint::make_sync,
    get, handler,
    http::StatusCode,
    post,
    web::{Data, Html, Json, Path},
};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{
    sample::{DEMO_USER, Sample},
    send::Sender,
    simulator::{Simulator, objects::new_id, world::refuse},
};
use crate::{
    api::error::{self, ApiError},
    store::{
        Store,
        change_log::{Change, Selection},
    },
};

pub struct Demo {
    pub token: String,
    pub sender: Sender,
    pub store: Store,
    /// None beside a real account.
    pub simulator: Option<Arc<Simulator>>,
}

type State<'a> = Data<&'a Arc<Demo>>;

pub fn routes(demo: Demo) -> Route {
    let asset = |content_type, text: &'static str| get(make_sync(move |_| text.with_content_type(content_type)));
    let routes = Route::new()
        .at("/", get(make_sync(|_| Html(include_str!("index.html")))))
        .at("/style.css", asset("text/css", include_str!("style.css")))
        .at("/app.js", asset("text/javascript", include_str!("app.js")))
        .at("/view.js", asset("text/javascript", include_str!("view.js")))
        .at("/session", get(session))
        .at("/changes", get(changes))
        .at("/spend", post(spend))
        .at("/events", post(send))
        .at("/simulator/:action", post(simulate))
        .data(Arc::new(demo));
    Route::new().nest("/demo", routes.catch_all_error(async |failure| error::respond(failure)))
}

#[handler]
fn session(demo: State<'_>) -> Json<Value> {
    Json(json!({"access_token": demo.token, "is_simulated": demo.simulator.is_some()}))
}

/// What an app would have been told about the demo user.
#[handler]
async fn changes(demo: State<'_>) -> Result<Json<Vec<Change>>, ApiError> {
    Ok(Json(demo.store.list_changes(&Selection { user_id: Some(DEMO_USER), ..Selection::default() }, 8).await?))
}

#[derive(Deserialize)]
struct Job {
    meter: String,
    amount: i64,
}

/// What an app's backend does before a piece of work.
#[handler]
async fn spend(Json(Job { meter, amount }): Json<Job>, demo: State<'_>) -> Result<Json<Value>, ApiError> {
    Ok(Json(demo.store.spend(DEMO_USER, &meter, amount, &new_id("job")).await?))
}

#[handler]
async fn send(Json(sample): Json<Sample>, demo: State<'_>) -> Result<Response, ApiError> {
    let (status, reply) = demo.sender.send(&sample).await.map_err(bad_request)?;
    Ok(Response::builder().status(status).content_type("application/json").body(reply))
}

#[derive(Deserialize)]
struct Target {
    /// A subscription's, or for a refund a payment's.
    id: Value,
}

/// Answers with the events that this caused, once they are delivered.
#[handler]
async fn simulate(
    Path(action): Path<String>,
    Json(Target { id }): Json<Target>,
    demo: State<'_>,
) -> Result<Json<Value>, ApiError> {
    let simulator =
        demo.simulator.as_ref().ok_or_else(|| bad_request("there is no simulator beside a real API key"))?;
    let acted = simulator.change(|world| match action.as_str() {
        "renew" | "fail" => world.renew(&id, action == "renew"),
        "refund" => world.refund(&id).map(drop),
        _ => refuse(404, "NOT_FOUND", "the actions are renew, fail and refund"),
    });
    acted.map_err(|refusal| bad_request(refusal.message))?;
    Ok(Json(json!({"events": simulator.deliver().await})))
}

fn bad_request(why: impl ToString) -> ApiError {
    ApiError::new(StatusCode::BAD_REQUEST, "bad_request", why)
}
