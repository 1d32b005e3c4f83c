//! A database, PostgREST, the gateway and the service, wired together.

use chrono::Utc;
use futures_util::future::join_all;
use reqwest::{Method, RequestBuilder};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{
    console::Console,
    database::{BINARIES, Database, scratch},
    dodo::{Dodo, submit_form},
    events::{Event, SECRET},
    gateway::Gateway,
    service::{Ran, Reply, Service, send},
    stack::postgrest::Postgrest,
    tokens::{JWT_SECRET, SECRET_KEY, SigningKey, api_key, hs256},
    until,
};

pub struct Project {
    pub service: Service,
    pub gateway: Gateway,
    pub postgrest: Postgrest,
    pub db: Database,
    pub key: SigningKey,
    pub settings: Vec<(&'static str, String)>,
    _dir: TempDir,
}

impl Project {
    /// With the tiers `pro` and `team`.
    pub async fn start() -> Self {
        Self::with(&[]).await
    }

    pub async fn with(settings: &[(&'static str, String)]) -> Self {
        let db = Database::migrated().await;
        db.add_plans().await;
        Self::on(db, settings).await
    }

    /// With an API key for a simulator of its own.
    pub async fn with_dodo() -> (Self, Dodo) {
        let dodo = Dodo::start().await;
        let project = Self::with(&dodo.settings()).await;
        until("it has the prices", async || project.db.count("products").await > 0).await;
        (project, dodo)
    }

    /// The user buys through checkout, and Dodo's events have arrived if it sends them here.
    pub async fn buy(&self, user: &str, order: Value) {
        submit_form(&self.post("/me/checkout", user, order).await.ok()["checkout_url"], 0).await;
    }

    pub async fn on(db: Database, more: &[(&'static str, String)]) -> Self {
        let dir = scratch();
        let schema = more.iter().find(|(name, _)| *name == "SUPABASE_SCHEMA");
        let schemas = schema.map_or("public".into(), |(_, name)| format!("public,{name}"));
        let (database, log) = (db.address.url("authenticator", &db.name), dir.path().join("log"));
        let postgrest = Postgrest::start(&BINARIES.postgrest, &database, &schemas, JWT_SECRET, &log).await.unwrap();
        let (gateway, key) = (Gateway::start(&postgrest.url).await, SigningKey::es256("first"));
        gateway.state().jwks = Some(vec![key.jwk()]);

        let mut settings = vec![
            ("SUPABASE_URL", gateway.url.clone()),
            ("SUPABASE_SECRET_KEY", SECRET_KEY.into()),
            ("SUPABASE_JWT_SECRET", JWT_SECRET.into()),
            ("DODO_PAYMENTS_WEBHOOK_KEY", SECRET.into()),
            ("IDLE_SWEEP_SECONDS", "2".into()),
        ];
        settings.extend_from_slice(more);
        Self { service: Service::start(&["serve"], &settings).await, gateway, postgrest, db, key, settings, _dir: dir }
    }

    /// Another instance. A blank value unsets a setting.
    pub async fn instance(&self, changes: &[(&'static str, String)]) -> Service {
        Service::start(&["serve"], &[&self.settings, changes].concat()).await
    }

    pub async fn console(&self) -> Console {
        Console::start(&self.settings).await
    }

    pub async fn command(&self, args: &[&str]) -> Ran {
        self.command_with(args, &[]).await
    }

    pub async fn command_with(&self, args: &[&str], changes: &[(&'static str, String)]) -> Ran {
        Ran::of(args, &[&self.settings, changes].concat()).await
    }

    pub async fn replay_all(&self) {
        let ids: Vec<String> =
            serde_json::from_value(self.db.column("select webhook_id from webhook_events").await).unwrap();
        self.command(&Vec::from_iter(["replay"].into_iter().chain(ids.iter().map(String::as_str)))).await.ok();
    }

    pub async fn deliver(&self, event: &Event) -> Reply {
        send(self.service.delivery(event)).await
    }

    /// One after another. Each must be answered 200.
    pub async fn apply(&self, events: impl IntoIterator<Item = Event>) {
        for event in events {
            self.deliver(&event).await.ok();
        }
    }

    pub async fn deliver_at_once(&self, events: &[Event]) -> Vec<Reply> {
        join_all(events.iter().map(|event| self.deliver(event))).await
    }

    pub fn claims(&self, user: &str) -> Value {
        json!({
            "iss": format!("{}/auth/v1", self.gateway.url), "aud": "authenticated", "role": "authenticated",
            "sub": user, "email": format!("{user}@example.com"), "exp": Utc::now().timestamp() + 3600,
        })
    }

    pub fn token(&self, user: &str) -> String {
        self.key.sign(&self.claims(user))
    }

    pub async fn get(&self, path: &str, user: &str) -> Reply {
        send(self.service.get(path).bearer_auth(self.token(user))).await
    }

    pub async fn post(&self, path: &str, user: &str, body: Value) -> Reply {
        send(self.service.post(path).bearer_auth(self.token(user)).json(&body)).await
    }

    pub async fn account(&self, user: &str) -> Value {
        self.get("/me/subscription", user).await.ok()
    }

    pub async fn tier(&self, user: &str) -> Value {
        self.account(user).await["tier"].take()
    }

    /// As an app's backend calls a function. Gives the status and the reply.
    pub async fn rpc(&self, function: &str, arguments: Value) -> (u16, Value) {
        let request = self.rest(Method::POST, &format!("/rpc/{function}"), None).bearer_auth(api_key("service_role"));
        let response = request.json(&arguments).send().await.unwrap();
        (response.status().as_u16(), response.json().await.unwrap_or_default())
    }

    /// Straight to PostgREST, as a signed-in user or as anon.
    pub fn rest(&self, method: Method, path: &str, user: Option<&str>) -> RequestBuilder {
        let request = self.service.http.request(method, format!("{}{path}", self.postgrest.url));
        user.into_iter().fold(request, |request, user| request.bearer_auth(hs256(&self.claims(user))))
    }
}
