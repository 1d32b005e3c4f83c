//! The routes for the host, the spec and the client.

use std::sync::LazyLock;

use poem::http::header::CONTENT_TYPE;
use poem_openapi::{
    Object, OpenApi,
    payload::{Binary, Response},
    types::Example,
};
use serde::Serialize;

use super::{
    State, Tag,
    codes::{DATABASE, errors},
    json::Json,
};

errors!(pub Down: DATABASE);

pub struct PublicApi;

#[OpenApi]
impl PublicApi {
    /// Whether the process is up
    #[oai(path = "/healthz", method = "get", operation_id = "checkHealth", tag = "Tag::Health")]
    async fn health(&self) -> Json<Health> {
        Json(Health::ok())
    }

    /// Whether PostgREST answers and has the schema
    #[oai(path = "/readyz", method = "get", operation_id = "checkReadiness", tag = "Tag::Health")]
    async fn readiness(&self, state: State<'_>) -> Result<Json<Health>, Down> {
        state.accounts.check_ready().await?;
        Ok(Json(Health::ok()))
    }

    #[oai(path = "/openapi.json", method = "get", hidden)]
    async fn spec(&self) -> Response<Binary<&'static str>> {
        static SPEC: LazyLock<String> = LazyLock::new(super::spec);
        Response::new(Binary(SPEC.as_str())).header(CONTENT_TYPE, "application/json")
    }

    #[oai(path = "/client.js", method = "get", hidden)]
    async fn client(&self) -> Response<Binary<&'static str>> {
        Response::new(Binary(super::client::MODULE.as_str())).header(CONTENT_TYPE, "text/javascript; charset=utf-8")
    }

    #[oai(path = "/docs", method = "get", hidden)]
    async fn docs(&self) -> Response<Binary<&'static str>> {
        // Built on first use: the page is 1.6 MB, and most instances never serve it.
        static PAGE: LazyLock<String> = LazyLock::new(|| super::openapi().swagger_ui_html());
        Response::new(Binary(PAGE.as_str())).header(CONTENT_TYPE, "text/html; charset=utf-8")
    }
}

#[derive(Object, Serialize)]
#[oai(example)]
struct Health {
    status: String,
}

impl Health {
    fn ok() -> Self {
        Self { status: "ok".into() }
    }
}

impl Example for Health {
    fn example() -> Self {
        Self::ok()
    }
}
