//! `/demo`: an account page, and what stands in for its sign-in and for Dodo. Only `dev` serves it.

use std::sync::Arc;

use poem::{
    EndpointExt, IntoResponse, Response, Route,
    endpoint::make_sync,
    get, handler,
    http::StatusCode,
    post,
    web::{Data, Html, Json},
};
use serde_json::json;

use super::{sample::Sample, send::Sender};
use crate::api::error::{self, ApiError};

pub fn routes(token: String, sender: Sender) -> Route {
    let asset = |content_type, text: &'static str| get(make_sync(move |_| text.with_content_type(content_type)));
    let routes = Route::new()
        .at("/", get(make_sync(|_| Html(include_str!("index.html")))))
        .at("/style.css", asset("text/css", include_str!("style.css")))
        .at("/app.js", asset("text/javascript", include_str!("app.js")))
        .at("/session", get(make_sync(move |_| Json(json!({"access_token": token})))))
        .at("/events", post(send).data(Arc::new(sender)));
    Route::new().nest("/demo", routes.catch_all_error(async |failure| error::respond(failure)))
}

/// It takes JSON only, which a page on another origin cannot post here.
#[handler]
async fn send(Json(sample): Json<Sample>, sender: Data<&Arc<Sender>>) -> Result<Response, ApiError> {
    let sent = sender.send(&sample).await;
    let (status, reply) = sent.map_err(|error| ApiError::new(StatusCode::BAD_REQUEST, "bad_request", error))?;
    Ok(Response::builder().status(status).content_type("application/json").body(reply))
}
