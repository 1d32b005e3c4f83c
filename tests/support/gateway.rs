//! A stand-in for Supabase's gateway: it checks API keys, serves the JWKS, and fails on demand.

use std::{
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

use poem::{Request, Response, endpoint::make, http::StatusCode};
use serde_json::{Value, json};
use tokio::sync::Semaphore;

use super::tokens::{SECRET_KEY, api_key};

/// A request to PostgREST.
#[derive(Clone)]
pub struct Call {
    /// Such as `POST /subscriptions`.
    pub route: String,
    pub query: String,
    pub body: String,
}

impl Call {
    /// Which of a delivery's calls it is: `log`, `mark`, or the table. Empty for any other call.
    pub fn step(&self) -> &str {
        match self.route.strip_prefix("POST /").filter(|_| self.query.contains("on_conflict")) {
            Some("webhook_events") if self.query.contains("envelope") => "log",
            Some("webhook_events") => "mark",
            table => table.unwrap_or_default(),
        }
    }

    pub fn is_read(&self) -> bool {
        self.route == "POST /rpc/billing_access_details"
    }
}

#[derive(Clone)]
pub enum Fault {
    /// An HTML 502, before PostgREST sees the call.
    LostBefore,
    /// An HTML 502, after PostgREST has committed.
    LostAfter,
    Answer(u16, &'static str),
    Slow(Duration),
    HeldBefore(Gate),
    HeldAfter(Gate),
}

/// Holds calls until it is opened.
#[derive(Clone)]
pub struct Gate(Arc<(Semaphore, Semaphore)>);

impl Gate {
    pub fn shut() -> Self {
        Self(Arc::new((Semaphore::new(0), Semaphore::new(0))))
    }

    pub fn open(&self) {
        self.0.0.close();
    }

    /// Returns once another call is being held.
    pub async fn reached(&self) {
        self.0.1.acquire().await.unwrap().forget();
    }

    pub async fn pass(&self) {
        self.0.1.add_permits(1);
        let _ = self.0.0.acquire().await;
    }
}

type Rule = Box<dyn FnMut(&Call) -> Option<Fault> + Send>;

#[derive(Default)]
pub struct State {
    pub calls: Vec<Call>,
    /// `None` is an outage.
    pub jwks: Option<Vec<Value>>,
    pub jwks_fetches: usize,
    /// For a run too long to keep its calls.
    pub is_forgetful: bool,
    rule: Option<Rule>,
}

pub struct Gateway {
    pub url: String,
    state: Arc<Mutex<State>>,
}

impl Gateway {
    pub async fn start(postgrest: &str) -> Self {
        let state = Arc::<Mutex<State>>::default();
        let shared = (state.clone(), super::http(), postgrest.to_owned());
        Self { url: super::serve(make(move |request| answer(shared.clone(), request))).await, state }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    pub fn fail(&self, rule: impl FnMut(&Call) -> Option<Fault> + Send + 'static) {
        self.state().rule = Some(Box::new(rule));
    }

    /// Holds the calls that match at a gate.
    pub fn hold(&self, fault: fn(Gate) -> Fault, matches: fn(&Call) -> bool) -> Gate {
        let gate = Gate::shut();
        let held = gate.clone();
        self.fail(move |call| matches(call).then(|| fault(held.clone())));
        gate
    }

    pub fn recover(&self) {
        self.state().rule = None;
    }

    pub fn count(&self, matches: impl Fn(&Call) -> bool) -> usize {
        self.state().calls.iter().filter(|call| matches(call)).count()
    }
}

async fn answer(
    (state, http, postgrest): (Arc<Mutex<State>>, reqwest::Client, String),
    mut request: Request,
) -> Response {
    let reply = |status: u16, body: &str| {
        Response::builder().status(StatusCode::from_u16(status).unwrap()).body(body.to_owned())
    };
    let lost = || reply(502, "<html><body>Bad gateway</body></html>");
    let Some(path) = request.uri().path().strip_prefix("/rest/v1").map(str::to_owned) else {
        assert_eq!(request.uri().path(), "/auth/v1/.well-known/jwks.json");
        let mut state = state.lock().unwrap();
        state.jwks_fetches += 1;
        return state.jwks.as_ref().map_or_else(lost, |keys| reply(200, &json!({"keys": keys}).to_string()));
    };
    let Some(bearer) = bearer(&request) else { return reply(401, r#"{"message":"Invalid API key"}"#) };
    if request.uri().to_string().len() > 16_000 {
        return reply(520, "");
    }

    let Ok(body) = request.take_body().into_string().await else { return lost() };
    let query = request.uri().query().unwrap_or_default().to_owned();
    let has_filter = query.split('&').any(|pair| !pair.is_empty() && !pair.starts_with("select="));
    if matches!(request.method().as_str(), "PATCH" | "DELETE") && !has_filter {
        return reply(400, r#"{"code":"21000","message":"hosted Supabase refuses an update or delete with no where"}"#);
    }
    let call = Call { route: format!("{} {path}", request.method()), query, body };
    let fault = {
        let mut state = state.lock().unwrap();
        if !state.is_forgetful {
            state.calls.push(call.clone());
        }
        state.rule.as_mut().and_then(|rule| rule(&call))
    };
    match &fault {
        Some(Fault::LostBefore) => return lost(),
        Some(Fault::Answer(status, body)) => return reply(*status, body),
        Some(Fault::Slow(delay)) => tokio::time::sleep(*delay).await,
        Some(Fault::HeldBefore(gate)) => gate.pass().await,
        _ => {}
    }

    let mut headers = request.headers().clone();
    headers.insert("authorization", bearer.parse().unwrap());
    let forward = http.request(request.method().clone(), format!("{postgrest}{path}?{}", call.query));
    let Ok(answer) = forward.headers(headers).body(call.body).send().await else { return lost() };
    let (status, body) = (answer.status().as_u16(), answer.text().await.unwrap_or_default());
    match &fault {
        Some(Fault::LostAfter) => return lost(),
        Some(Fault::HeldAfter(gate)) => gate.pass().await,
        _ => {}
    }
    reply(status, &body)
}

/// What PostgREST gets. A secret key is no JWT, and must come without a bearer.
fn bearer(request: &Request) -> Option<String> {
    match (request.header("apikey")?, request.header("authorization")) {
        (SECRET_KEY, None) => Some(format!("Bearer {}", api_key("service_role"))),
        (key, bearer) if key == api_key("service_role") => bearer.map(str::to_owned),
        _ => None,
    }
}
