//! An app's endpoint for notices, which checks each signature and fails on demand.

use std::sync::{Arc, Mutex, MutexGuard};

use poem::{Body, Request, Response, endpoint::make, http::StatusCode};
use serde_json::Value;

use super::events::signed_headers;

const SECRET: &str = "whsec_dGhlLWFwcHMtb3duLXNlY3JldA==";

#[derive(Clone, Copy, PartialEq)]
pub enum Answer {
    Status(u16),
    /// A 429 with this `Retry-After`.
    Later(&'static str),
    /// A 200 after this many seconds.
    Slow(u64),
    Never,
    /// A 200 whose body does not end.
    Endless,
}

type Rule = Box<dyn FnMut(&Value) -> Answer + Send>;

pub struct State {
    /// Each call's webhook id and body, and whether it was taken.
    pub calls: Vec<(String, Value, bool)>,
    pub rule: Rule,
}

pub struct App {
    url: String,
    state: Arc<Mutex<State>>,
}

impl App {
    pub async fn start(rule: impl FnMut(&Value) -> Answer + Send + 'static) -> Self {
        let state = Arc::new(Mutex::new(State { calls: Vec::new(), rule: Box::new(rule) }));
        let shared = state.clone();
        Self { url: super::serve(make(move |request| answer(shared.clone(), request))).await, state }
    }

    pub fn settings(&self) -> [(&'static str, String); 2] {
        [("APP_WEBHOOK_URL", format!("{}/notices", self.url)), ("APP_WEBHOOK_SECRET", SECRET.into())]
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// The types of the notices for a user that it took, in order.
    pub fn taken(&self, user: &str) -> Vec<Value> {
        let state = self.state();
        let theirs = state.calls.iter().filter(|(_, body, is_taken)| *is_taken && body["data"]["user_id"] == user);
        theirs.map(|(_, body, _)| body["type"].clone()).collect()
    }
}

async fn answer(state: Arc<Mutex<State>>, mut request: Request) -> Response {
    let Ok(bytes) = request.take_body().into_vec().await else { return StatusCode::BAD_REQUEST.into() };
    let [id, sent_at] = ["webhook-id", "webhook-timestamp"].map(|name| request.header(name).unwrap());
    let [.., (name, signature)] = signed_headers(SECRET, id, sent_at.parse().unwrap(), &bytes);
    assert_eq!((request.uri().path(), request.header(name)), ("/notices", Some(signature.as_str())));
    let answer = {
        let (mut state, body) = (state.lock().unwrap(), serde_json::from_slice(&bytes).unwrap());
        let answer = (state.rule)(&body);
        state.calls.push((id.into(), body, matches!(answer, Answer::Status(200) | Answer::Slow(_) | Answer::Endless)));
        answer
    };
    match answer {
        Answer::Status(status) => {
            Response::builder().status(StatusCode::from_u16(status).unwrap()).header("location", "/notices").finish()
        }
        Answer::Later(wait) => {
            Response::builder().status(StatusCode::TOO_MANY_REQUESTS).header("retry-after", wait).finish()
        }
        Answer::Slow(seconds) => {
            tokio::time::sleep(std::time::Duration::from_secs(seconds)).await;
            StatusCode::OK.into()
        }
        Answer::Never => std::future::pending().await,
        Answer::Endless => Body::from_async_read(tokio::io::repeat(b'x')).into(),
    }
}
