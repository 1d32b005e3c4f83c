//! Signs a sample event and delivers it as Dodo would.

use std::slice;

use anyhow::{Context, anyhow};
use chrono::Utc;
use reqwest::StatusCode;
use url::Url;

use super::{sample::Sample, simulator::objects::new_id, state::State};
use crate::{
    dodo::signature::{Secret, signed},
    http,
    settings::{Source, owner_keys},
};

pub struct Sender {
    http: reqwest::Client,
    url: Url,
    secret: Secret,
    user_id_key: String,
    /// The address and API key of a simulator that should know what was sent.
    simulator: Option<(String, String)>,
}

impl Sender {
    pub fn new(url: Url, secret: &str, settings: &Source) -> anyhow::Result<Self> {
        let secret = Secret::parse(secret).context("the secret is not whsec_ followed by base64")?;
        let user_id_key = owner_keys(settings).first().to_owned();
        Ok(Self { http: http::client(&url)?, url, secret, user_id_key, simulator: None })
    }

    pub fn to_dev(state: &State) -> anyhow::Result<Self> {
        let dev = state.settings()?;
        let (url, secret) = Option::zip(dev.get("DEV_URL"), dev.get("DODO_PAYMENTS_WEBHOOK_KEY"))
            .context("start `dodo-supabase dev` first, or give --url and --secret")?;
        let saved = |name| dev.get(name).map(str::to_owned);
        let simulator = Option::zip(saved("DODO_PAYMENTS_BASE_URL"), saved("DODO_PAYMENTS_API_KEY"));
        Ok(Self { simulator, ..Self::new(format!("{url}/webhook").parse()?, secret, &dev)? })
    }

    /// Returns the receiver's answer.
    pub async fn send(&self, sample: &Sample) -> anyhow::Result<(StatusCode, String)> {
        let body =
            sample.event(&self.user_id_key, Utc::now()).context("that type of event is not mirrored")?.to_string();
        let unreachable = |error| anyhow!("cannot reach {}: {}. Is it running?", self.url, http::root_cause(error));
        if let Some((url, key)) = &self.simulator {
            self.http
                .post(format!("{url}/sent"))
                .bearer_auth(key)
                .body(body.clone())
                .send()
                .await
                .map_err(unreachable)?;
        }

        let request = signed(self.http.post(self.url.clone()), slice::from_ref(&self.secret), &new_id("msg"), body);
        let response = request.send().await.map_err(unreachable)?;
        Ok((response.status(), response.text().await.map_err(unreachable)?))
    }
}
