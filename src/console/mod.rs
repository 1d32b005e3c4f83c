//! The operator's console: pages that are built on the server, and served on loopback only.

mod actions;
mod attention;
mod chart;
mod gate;
mod layout;
mod overview;
mod parts;
mod previews;
mod user;
mod users;
mod words;

use std::{net::Ipv4Addr, sync::Arc};

use gate::Gate;
use poem::{EndpointExt, IntoResponse, Route, endpoint::make_sync, get, post, web::Data};
use tokio::net::TcpListener;
pub use words::money;

use crate::{api::connections, operator::Project};

pub struct Console {
    project: Project,
    gate: Gate,
    parts: parts::Parts,
    outcomes: actions::Outcomes,
}

type State<'a> = Data<&'a Arc<Console>>;

/// On the first of `ports` that is free, or else on any.
pub async fn listen(ports: impl IntoIterator<Item = u16>) -> std::io::Result<TcpListener> {
    for port in ports {
        if let Ok(listener) = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await {
            return Ok(listener);
        }
    }
    TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await
}

impl Console {
    pub fn new(project: Project, listener: &TcpListener) -> std::io::Result<Arc<Self>> {
        let gate = Gate::new(listener.local_addr()?.port());
        Ok(Arc::new(Self { project, gate, parts: Default::default(), outcomes: Default::default() }))
    }

    /// The one way in.
    pub fn link(&self) -> String {
        self.gate.link()
    }

    pub async fn serve(self: Arc<Self>, listener: TcpListener, stop: impl Future<Output = ()>) {
        let style = make_sync(|_| include_str!("style.css").with_content_type("text/css; charset=utf-8"));
        let routes = Route::new()
            .at("/", get(overview::page))
            .at("/users", get(users::page))
            .at("/users/:id", get(user::page))
            .at("/users/:id/:action", post(actions::for_user))
            .at("/attention", get(attention::page))
            .at("/link", get(previews::link))
            .at("/move", get(previews::move_purchase))
            .at("/actions/:action", post(actions::for_nobody))
            .at("/style.css", get(style))
            .data(self.clone());
        let app = routes.around(move |routes, request| {
            let console = self.clone();
            async move {
                let response = match console.gate.turn_away(&request) {
                    Some(answer) => answer,
                    None => {
                        poem::Endpoint::call(&routes, request).await.unwrap_or_else(|error| console.error_page(&error))
                    }
                };
                Ok(gate::with_safe_headers(response))
            }
        });
        connections::serve(listener, app, stop).await;
    }
}
