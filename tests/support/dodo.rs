//! A stand-in for Dodo's REST API: pages count from 0, and list items are thinner than objects.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard},
};

use poem::{IntoResponse, Request, Response, endpoint::make, http::StatusCode, web::Json};
use serde_json::{Value, json};

use super::{events::Event, gateway::Gate};

const API_KEY: &str = "dodo_test_key";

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
    /// By the plural in their path.
    pub objects: HashMap<String, Vec<Value>>,
    /// Each with its `secret`.
    pub endpoints: Vec<Value>,
    pub calls: Vec<Call>,
    /// Holds the replies of one route, once they are made.
    pub hold: Option<(&'static str, Gate)>,
    rule: Option<Rule>,
}

pub struct Dodo {
    url: String,
    state: Arc<Mutex<State>>,
}

impl Dodo {
    pub async fn start() -> Self {
        let state = Arc::<Mutex<State>>::default();
        let shared = state.clone();
        Self { url: super::serve(make(move |request| answer(shared.clone(), request))).await, state }
    }

    pub fn settings(&self) -> Vec<(&'static str, String)> {
        vec![
            ("DODO_PAYMENTS_API_KEY", API_KEY.into()),
            ("DODO_PAYMENTS_BASE_URL", self.url.clone()),
            ("DODO_CALLS_A_MINUTE", "100000".into()),
            ("APP_URL", "https://app.example.com".into()),
        ]
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// Makes Dodo's state what these events say, without sending them.
    pub fn knows(&self, events: impl IntoIterator<Item = Event>) {
        for event in events {
            let (data, kind) = (event.data(), event.body["type"].as_str().unwrap().split('.').next().unwrap());
            if data["customer"].is_object() {
                self.state().put("customers", data["customer"].clone());
            }
            self.state().put(&format!("{kind}s"), data);
        }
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

async fn answer(state: Arc<Mutex<State>>, mut request: Request) -> Response {
    let body = request.take_body().into_json().await.unwrap_or_default();
    let call = Call {
        route: format!("{} {}", request.method(), request.uri().path()),
        query: request.params().unwrap(),
        body,
    };
    let (result, hold) = {
        let mut state = state.lock().unwrap();
        state.calls.push(call.clone());
        let result = match state.rule.as_mut().and_then(|rule| rule(&call)) {
            _ if request.header("authorization") != Some(&format!("Bearer {API_KEY}")) => Err(401),
            Some(status) => Err(status),
            None => state.route(&call).ok_or(404),
        };
        (result, state.hold.clone().filter(|(route, _)| *route == call.route))
    };
    if let Some((_, gate)) = hold {
        gate.pass().await;
    }
    match result {
        Ok(value) => Json(value).into_response(),
        Err(status) => Json(json!({"code": "REFUSED", "message": "refused for secret@example.com"}))
            .with_status(StatusCode::from_u16(status).unwrap())
            .with_header("x-ratelimit-reset", "0.05")
            .into_response(),
    }
}

impl State {
    fn put(&mut self, kind: &str, object: Value) {
        let (objects, key) = (self.objects.entry(kind.into()).or_default(), id_field(kind));
        match objects.iter_mut().find(|known| known[&key] == object[&key]) {
            Some(known) => *known = object,
            None => objects.push(object),
        }
    }

    fn find(&self, kind: &str, id: &str) -> Option<&Value> {
        self.objects.get(kind)?.iter().find(|object| object[id_field(kind)] == id)
    }

    fn route(&mut self, call: &Call) -> Option<Value> {
        match call.route.split('/').collect::<Vec<_>>()[..] {
            ["GET ", "webhooks"] => {
                let at: usize = call.query.get("iterator").map_or(0, |at| at.parse().unwrap());
                let data = Vec::from_iter(self.endpoints.get(at).map(|endpoint| thinned(endpoint, "secret")));
                Some(json!({"data": data, "iterator": (at + 1).to_string(), "done": at + 1 >= self.endpoints.len()}))
            }
            ["GET ", "webhooks", id, "secret"] => {
                Some(json!({"secret": self.endpoints.iter().find(|endpoint| endpoint["id"] == id)?["secret"]}))
            }
            ["GET ", kind] => Some(self.page(kind, &call.query)),
            ["GET ", kind, id] => Some(thinned(self.find(kind, id)?, "past_due_ends_at")),
            ["POST ", "customers"] => {
                let mut customer = call.body.clone();
                customer["name"].as_str().and(customer["email"].as_str())?;
                customer["customer_id"] =
                    format!("cus_new{}", self.objects.get("customers").map_or(0, Vec::len)).into();
                self.put("customers", customer.clone());
                Some(customer)
            }
            ["POST ", "checkouts"] => {
                let customer = self.find("customers", call.body["customer"]["customer_id"].as_str()?)?;
                let url = format!("https://checkout.example.com/{}", customer["customer_id"].as_str()?);
                Some(json!({"session_id": "cks_1", "checkout_url": url}))
            }
            ["POST ", "customers", id, "customer-portal", "session"] => {
                self.find("customers", id).map(|_| json!({"link": format!("https://portal.example.com/{id}")}))
            }
            _ => None,
        }
    }

    fn page(&self, kind: &str, query: &HashMap<String, String>) -> Value {
        let lacks = match kind {
            "subscriptions" => "past_due_ends_at expires_at addons",
            "payments" => {
                "business_id billing tax settlement_amount settlement_tax settlement_currency product_cart refunds \
                 disputes error_code error_message updated_at payment_link discount_id card_type card_issuing_country"
            }
            "refunds" => "customer metadata brand_id",
            "disputes" => "remarks",
            _ => "",
        };
        let number = |name, default| query.get(name).map_or(default, |text| text.parse().unwrap());
        let size = number("page_size", 10).min(100);
        let is_wanted = |object: &&Value| {
            let payment = object["payment_id"].as_str().and_then(|id| self.find("payments", id));
            query.get("customer_id").is_none_or(|id| payment.unwrap_or(object)["customer"]["customer_id"] == **id)
        };
        let wanted = self.objects.get(kind).into_iter().flatten().filter(is_wanted);
        let items: Vec<_> =
            wanted.skip(number("page_number", 0) * size).take(size).map(|it| thinned(it, lacks)).collect();
        json!({"items": items})
    }
}

fn id_field(kind: &str) -> String {
    format!("{}_id", kind.trim_end_matches('s'))
}

fn thinned(object: &Value, lacks: &str) -> Value {
    let mut fields = object.as_object().unwrap().clone();
    fields.retain(|name, _| name != "payload_type" && !lacks.split(' ').any(|lacking| lacking == name));
    fields.into()
}
