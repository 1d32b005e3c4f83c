//! Delivers the outbox as Dodo would: signed, in no order, some twice, and again after a failure.

use std::{sync::OnceLock, time::Duration};

use base64::{Engine, engine::general_purpose::STANDARD};
use chrono::Utc;
use futures_util::future::join_all;
use hmac::{Hmac, KeyInit, Mac};
use rand::seq::SliceRandom;
use serde_json::{Value, json};
use sha2::Sha256;

use super::{
    Simulator,
    objects::{new_id, text, time, with},
    world::{Answer, World, invalid},
};

pub struct Courier {
    http: reqwest::Client,
    receiver: OnceLock<(String, Hmac<Sha256>)>,
    /// Held during a round, so that whoever asks for the next also waits for this one.
    round: tokio::sync::Mutex<()>,
}

impl Courier {
    pub fn new() -> reqwest::Result<Self> {
        let http = reqwest::Client::builder().no_proxy().tls_certs_only([]).timeout(Duration::from_secs(15)).build()?;
        Ok(Self { http, receiver: OnceLock::new(), round: tokio::sync::Mutex::default() })
    }

    /// Whether it was taken.
    async fn send(&self, (url, key): &(String, Hmac<Sha256>), id: &str, event: &Value) -> bool {
        let (body, sent_at) = (event.to_string(), Utc::now().timestamp());
        let signature =
            STANDARD.encode(key.clone().chain_update(format!("{id}.{sent_at}.{body}")).finalize().into_bytes());
        let request = self.http.post(url).header("content-type", "application/json").header("webhook-id", id);
        let request =
            request.header("webhook-timestamp", sent_at).header("webhook-signature", format!("v1,{signature}"));
        request.body(body).send().await.is_ok_and(|response| response.status().is_success())
    }
}

impl World {
    pub(super) fn add_endpoint(&mut self, request: &Value) -> Answer {
        let (id, now) = (json!(new_id("ep")), time(self.now));
        let Ok(url) = url::Url::parse(text(&request["url"])) else { return invalid("url is no URL") };
        let secret = format!("whsec_{}", STANDARD.encode(rand::random::<[u8; 24]>()));
        let new = json!({"id": id, "secret": secret, "description": "", "metadata": {}, "disabled": false, "created_at": now, "updated_at": now});
        // The simulator sends nothing to another machine.
        if matches!(url.host_str(), Some("127.0.0.1" | "localhost")) {
            self.made_receiver = Some((url.into(), secret));
        }
        self.put("webhooks", new);
        self.update_endpoint(&id, request)
    }

    pub(super) fn update_endpoint(&mut self, id: &Value, request: &Value) -> Answer {
        let given =
            ["url", "description", "filter_types", "disabled"].into_iter().filter(|name| !request[name].is_null());
        let endpoint = with(self.get("webhooks", id)?, given.map(|name| (name, request[name].clone())).collect());
        self.put("webhooks", endpoint.clone());
        Ok(endpoint)
    }
}

fn key_of(secret: &str) -> anyhow::Result<Hmac<Sha256>> {
    Ok(Hmac::new_from_slice(&STANDARD.decode(secret.trim_start_matches("whsec_"))?)?)
}

impl Simulator {
    /// Until this is called, or the API makes an endpoint, events stay in the outbox.
    pub fn register(&self, url: String, secret: &str) -> anyhow::Result<()> {
        let key = key_of(secret)?;
        self.change(|world| {
            let now = time(world.now);
            let endpoint = json!({
                "id": "ep_dev", "url": url, "secret": secret, "description": "", "metadata": {}, "disabled": false,
                "created_at": now, "updated_at": now,
            });
            world.put("webhooks", endpoint);
        });
        self.courier.receiver.get_or_init(|| (url, key));
        Ok(())
    }

    /// Tries each waiting event. Those that are not taken stay in the outbox.
    pub async fn deliver(&self) {
        let made = || {
            self.read(|world| world.made_receiver.clone()).and_then(|(url, secret)| Some((url, key_of(&secret).ok()?)))
        };
        let Some(receiver) = &self.courier.receiver.get().cloned().or_else(made) else { return };
        let _round = self.courier.round.lock().await;
        let waiting = self.read(|world| world.outbox.clone());
        let mut copies: Vec<_> = waiting.iter().chain(waiting.iter().filter(|_| rand::random_bool(0.2))).collect();
        copies.shuffle(&mut rand::rng());

        let send =
            async |(id, event): &(String, Value)| self.courier.send(receiver, id, event).await.then(|| id.clone());
        let taken: Vec<_> = join_all(copies.into_iter().map(send)).await.into_iter().flatten().collect();
        if !taken.is_empty() {
            self.change(|world| world.outbox.retain(|(id, _)| !taken.contains(id)));
        }
    }

    /// Runs until dropped.
    pub async fn keep_delivering(&self) {
        loop {
            tokio::time::sleep(Duration::from_secs(5)).await;
            self.deliver().await;
        }
    }
}
