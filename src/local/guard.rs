//! Keeps web pages away from `dev` and the simulator, which hand out tokens and move money for anyone who asks.
//!
//! A page can call loopback from its own origin, or point its own name at 127.0.0.1. `Origin` shows
//! the first, and `Host` the second.

use poem::{
    Endpoint, EndpointExt, Request, Response,
    error::ResponseError,
    http::{StatusCode, header},
};
use url::Url;

use crate::{
    api::{self, error::ApiError},
    http,
    settings::Settings,
};

#[derive(Clone)]
pub struct Guard {
    /// False if `HOST` opens the service to other machines.
    pub checks_host: bool,
    /// Beside those on loopback.
    origins: Vec<String>,
}

impl Guard {
    pub fn new(settings: &Settings) -> Self {
        let app = settings.app_url.iter().map(|url| url.origin().ascii_serialization());
        let origins = app.chain(settings.cors_origins.clone()).collect();
        Self { checks_host: settings.address.ip().is_loopback(), origins }
    }

    pub fn protect(self, routes: impl Endpoint<Output = Response> + 'static) -> impl Endpoint<Output = Response> {
        routes.around(move |routes, request| {
            let admitted = self.admit(&request);
            async move {
                match admitted {
                    Ok(()) => routes.call(request).await,
                    Err(refusal) => Ok(refusal.as_response()),
                }
            }
        })
    }

    fn admit(&self, request: &Request) -> Result<(), ApiError> {
        // A delivery is signed, and may come through a tunnel.
        if api::is_delivery(request) {
            return Ok(());
        }
        let is_here = |url: &str| Url::parse(url).is_ok_and(|url| http::is_this_machine(&url));
        // HTTP/2 has the host in the URI.
        let host = request.header(header::HOST).or(request.original_uri().host()).unwrap_or_default();
        let own_origin = format!("http://{host}");
        if self.checks_host && !is_here(&own_origin) {
            let why = "`dev` answers only at localhost or 127.0.0.1. To open it to other machines, set HOST=0.0.0.0";
            return Err(ApiError::new(StatusCode::FORBIDDEN, "host_not_allowed", why));
        }
        match request.headers().get(header::ORIGIN).map(|origin| origin.to_str().unwrap_or_default()) {
            Some(origin) if !is_here(origin) && origin != own_origin && !self.origins.iter().any(|it| it == origin) => {
                let why = "`dev` answers only pages on loopback, at APP_URL or in CORS_ORIGINS";
                Err(ApiError::new(StatusCode::FORBIDDEN, "origin_not_allowed", why))
            }
            _ => Ok(()),
        }
    }
}
