//! The simulator of `dev`, behind a layer that records its calls and fails them on demand.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard},
};

use poem::{Endpoint, EndpointExt, IntoResponse, Request, Response, http::StatusCode};
use serde_json::Value;

use super::{
    events::{Event, SECRET},
    gateway::Gate,
    service::Service,
    simulator::{Simulator, world::Refusal},
};

#[derive(Clone, Debug)]
pub struct Call {
    /// Such as `GET /subscriptions`.
    pub route: String,
    pub query: HashMap<String, String>,
    pub body: Value,
}

type Rule = Box<dyn FnMut(&Call) -> Option<u16> + Send>;

#[derive(Default)]
pub struct State {
    /// All but those for prices, which `serve` makes whenever it likes.
    pub calls: Vec<Call>,
    /// Holds the replies of one route, once they are made.
    pub hold: Option<(&'static str, Gate)>,
    /// The next call to a route that has this in it is carried out, and its reply lost.
    pub lose_reply: Option<&'static str>,
    rule: Option<Rule>,
}

pub struct Dodo {
    pub simulator: Arc<Simulator>,
    url: String,
    state: Arc<Mutex<State>>,
}

impl Dodo {
    /// It sends no events until [`Self::send_events_to`].
    pub async fn start() -> Self {
        let (simulator, state) =
            (Simulator::open("dodo_test_key".into(), None).unwrap(), Arc::<Mutex<State>>::default());
        let shared = state.clone();
        let watched = simulator.clone().endpoint().around(move |inner, request| answer(shared.clone(), inner, request));
        Self { simulator, url: super::serve(watched).await, state }
    }

    pub fn settings(&self) -> Vec<(&'static str, String)> {
        vec![
            ("DODO_PAYMENTS_API_KEY", self.simulator.api_key.clone()),
            ("DODO_PAYMENTS_BASE_URL", self.url.clone()),
            ("DODO_CALLS_A_MINUTE", "100000".into()),
            ("APP_URL", "https://app.example.com".into()),
        ]
    }

    pub async fn send_events_to(&self, service: &Service) {
        self.simulator.register(format!("{}/webhook", service.url), SECRET).unwrap();
        self.simulator.deliver().await;
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// Makes Dodo's state what these events say, without sending them.
    pub fn knows(&self, events: impl IntoIterator<Item = Event>) {
        for event in events {
            self.simulator.change(|world| world.remember(event.body["type"].as_str().unwrap(), &event.body["data"]));
        }
    }

    /// Empties the outbox, for a test that delivers by itself.
    pub fn take_events(&self) -> Vec<Event> {
        self.simulator.change(|world| world.outbox.drain(..).map(|(id, body)| Event { id, body }).collect())
    }

    pub fn all(&self, kind: &str) -> Vec<Value> {
        self.simulator.read(|world| world.all(kind).to_vec())
    }

    pub fn get(&self, kind: &str, id: impl Into<Value>) -> Value {
        self.simulator.read(|world| world.get(kind, &id.into())).unwrap()
    }

    pub fn put(&self, kind: &str, object: Value) {
        self.simulator.change(|world| world.put(kind, object));
    }

    /// `rule` gives the status with which a call fails.
    pub fn fail(&self, rule: impl FnMut(&Call) -> Option<u16> + Send + 'static) {
        self.state().rule = Some(Box::new(rule));
    }

    pub fn recover(&self) {
        self.state().rule = None;
    }

    pub fn count(&self, matches: impl Fn(&Call) -> bool) -> usize {
        self.state().calls.iter().filter(|call| matches(call)).count()
    }

    pub fn calls(&self, route: &str) -> Vec<Call> {
        self.state().calls.iter().filter(|call| call.route == route).cloned().collect()
    }
}

async fn answer(
    state: Arc<Mutex<State>>,
    simulator: impl Endpoint<Output = Response>,
    mut request: Request,
) -> poem::Result<Response> {
    let body = request.take_body().into_vec().await?;
    let route = format!("{} {}", request.method(), request.uri().path());
    let call =
        Call { route, query: request.params().unwrap(), body: serde_json::from_slice(&body).unwrap_or_default() };
    request.set_body(body);

    let (failure, hold, is_lost) = {
        let mut state = state.lock().unwrap();
        state.calls.extend((call.route != "GET /products").then(|| call.clone()));
        let hold = state.hold.clone().filter(|(route, _)| *route == call.route);
        (
            state.rule.as_mut().and_then(|rule| rule(&call)),
            hold,
            state.lose_reply.take_if(|part| call.route.contains(*part)),
        )
    };
    let response = match failure {
        Some(status) => Refusal { status, code: "REFUSED".into(), message: "refused for secret@example.com".into() }
            .with_header("x-ratelimit-reset", "0.05")
            .into_response(),
        None => simulator.call(request).await?,
    };
    if let Some((_, gate)) = hold {
        gate.pass().await;
    }
    Ok(if is_lost.is_some() { StatusCode::GATEWAY_TIMEOUT.into_response() } else { response })
}

/// Submits a page's form as a browser without script would, and returns where that leads.
pub async fn submit_form(page_url: &Value, number: usize) -> String {
    let http = reqwest::Client::builder().no_proxy().tls_certs_only([]).redirect(reqwest::redirect::Policy::none());
    let (http, page_url) = (http.build().unwrap(), url::Url::parse(page_url.as_str().unwrap()).unwrap());
    let page = http.get(page_url.clone()).send().await.unwrap().text().await.unwrap();
    assert!(page.contains("simulated") && !page.contains("<script") && !page.contains("<input"), "{page}");
    let action = page.split(r#"<form method="post" action=""#).nth(number + 1).expect(&page).split('"').next().unwrap();
    let response = http.post(page_url.join(action).unwrap()).send().await.unwrap();
    assert_eq!(response.status(), 303);
    response.headers()["location"].to_str().unwrap().to_owned()
}
