//! The HTTP API. This file puts the routes together; `server` runs them.

mod body;
mod client;
mod codes;
pub mod connections;
pub mod error;
mod features;
mod json;
mod manage;
mod me;
mod offers;
mod plans;
mod public;
mod replies;
mod request;
pub mod server;
mod shop;
mod usage;
mod webhook;

use std::sync::Arc;

use poem::{
    Endpoint, EndpointExt, Response,
    http::{HeaderValue, Method, StatusCode, header},
    middleware::Cors,
    web::{
        Data,
        headers::{Allow, HeaderMapExt},
    },
};
use poem_openapi::{OpenApi, OpenApiService, Tags};
pub use webhook::is_delivery;

use crate::{
    auth::Verifier,
    dodo::signature::Secret,
    ingest::{Ingest, delivery::Deliveries},
    selling::Shop,
    settings::Settings,
    store::Store,
    users::account::Accounts,
};

/// What the routes work with.
struct Services {
    webhook_secrets: Vec<Secret>,
    deliveries: Deliveries,
    verifier: Verifier,
    accounts: Accounts,
    /// Present with an API key.
    shop: Option<Arc<Shop>>,
}

type State<'a> = Data<&'a Arc<Services>>;

#[derive(Tags)]
enum Tag {
    /// The signed-in user's tier, subscriptions, payments and usage.
    Account,
    /// Checkout, and changes to a subscription.
    Billing,
    /// For Dodo.
    Webhook,
    /// For the host.
    Health,
}

type Routes = (
    me::MeApi,
    usage::UsageApi,
    shop::ShopApi,
    manage::ManageApi,
    offers::OffersApi,
    plans::PlansApi,
    public::PublicApi,
    webhook::WebhookApi,
);

fn openapi() -> OpenApiService<Routes, ()> {
    let routes = (
        me::MeApi,
        usage::UsageApi,
        shop::ShopApi,
        manage::ManageApi,
        offers::OffersApi,
        plans::PlansApi,
        public::PublicApi,
        webhook::WebhookApi,
    );
    OpenApiService::new(routes, env!("CARGO_PKG_NAME"), env!("CARGO_PKG_VERSION"))
        .description(env!("CARGO_PKG_DESCRIPTION"))
}

/// For a 405's `Allow`, which poem leaves out. The routes that the spec hides are all GET.
fn methods_of(path: &str) -> Vec<Method> {
    let route = Routes::meta().into_iter().flat_map(|api| api.paths).find(|route| route.path == path);
    route.map_or(vec![Method::GET], |route| route.operations.into_iter().map(|it| it.method).collect())
}

pub fn spec() -> String {
    openapi().spec() + "\n"
}

fn app(
    settings: &Settings,
    http: &reqwest::Client,
    store: Store,
    ingest: &Ingest,
) -> impl Endpoint<Output = Response> + use<> {
    let services = Services {
        webhook_secrets: settings.webhook_secrets.clone(),
        deliveries: ingest.deliveries(),
        verifier: Verifier::new(http.clone(), settings.tokens.clone()),
        accounts: Accounts::new(&store),
        shop: Shop::new(store, http.clone(), settings),
    };
    let cors = Cors::new()
        .allow_origins(&settings.cors_origins)
        .allow_methods([Method::GET, Method::POST])
        .expose_header(header::RETRY_AFTER);

    openapi()
        .data(Arc::new(services))
        // Inside CORS, so that a browser may read an error.
        .catch_all_error(async |failure| error::respond(failure))
        .with(cors)
        .around(async |routes, mut request| {
            webhook::resolve_alias(&mut request);
            // A POST from our own `/docs` has an Origin too, which CORS_ORIGINS does not list.
            if request.header("sec-fetch-site") == Some("same-origin") {
                request.headers_mut().remove(header::ORIGIN);
            }
            let uri = request.uri().clone();
            let mut response = routes.call(request).await.unwrap_or_else(error::respond);
            if response.status() == StatusCode::METHOD_NOT_ALLOWED {
                response.headers_mut().typed_insert(Allow::from_iter(methods_of(uri.path())));
            }
            response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
            Ok(response)
        })
}
