//! The webhook endpoint at Dodo.

use anyhow::anyhow;
use serde_json::json;

use crate::dodo::{
    MIRRORED_EVENTS,
    api::{Api, ApiError, calls::Endpoint},
};

pub struct Plan {
    url: String,
    found: Option<Endpoint>,
    /// Those of ours that it does not send yet.
    missing_events: Vec<String>,
}

impl Plan {
    pub async fn make(dodo: &Api, url: &str) -> anyhow::Result<Self> {
        let endpoints = dodo.endpoints().await.map_err(explain)?;
        let found = endpoints
            .into_iter()
            .filter(|it| it.url.trim_end_matches('/') == url)
            .min_by_key(|it| it.disabled == Some(true));
        let missing = MIRRORED_EVENTS.into_iter().filter(|event| !found.as_ref().is_some_and(|it| it.sends(event)));
        Ok(Self { url: url.into(), missing_events: missing.map(Into::into).collect(), found })
    }

    pub fn steps(&self) -> Vec<String> {
        let (url, count) = (&self.url, self.missing_events.len());
        let Some(found) = &self.found else {
            return vec![format!("Register {url} with Dodo, for {count} kinds of event")];
        };
        let enable = (found.disabled == Some(true)).then(|| format!("Switch {url} on at Dodo"));
        enable
            .into_iter()
            .chain((count > 0).then(|| format!("Have Dodo send {count} more kinds of event to {url}")))
            .collect()
    }

    /// Returns the signing secret.
    pub async fn carry_out(&self, dodo: &Api) -> anyhow::Result<String> {
        let id = match &self.found {
            None => dodo.create_endpoint(&self.url, &self.missing_events).await.map_err(explain)?.id,
            Some(found) => {
                let mut changes = json!({"disabled": false});
                if !self.missing_events.is_empty() {
                    changes["filter_types"] =
                        found.filter_types.iter().flatten().chain(&self.missing_events).cloned().collect();
                }
                if !self.steps().is_empty() {
                    dodo.update_endpoint(&found.id, &changes).await.map_err(explain)?;
                }
                found.id.clone()
            }
        };
        dodo.endpoint_secret(&id).await.map_err(explain)
    }
}

fn explain(error: ApiError) -> anyhow::Error {
    let remedy = match error {
        ApiError::Forbidden { .. } => {
            "Give the key write access to webhooks in Dodo's dashboard, or use another key for this one command"
        }
        _ if error.may_pass() => "It is safe to run this again",
        _ => "Check DODO_PAYMENTS_API_KEY. A test key also needs DODO_PAYMENTS_ENVIRONMENT=test_mode",
    };
    anyhow!("cannot set up the webhook endpoint. {error}.\n{remedy}.")
}
