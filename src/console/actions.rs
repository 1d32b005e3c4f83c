//! The forms' targets. Each calls the function that the command of the same name calls.

use std::{
    collections::VecDeque,
    sync::{Arc, Mutex, PoisonError},
};

use anyhow::{Context, anyhow, bail, ensure};
use maud::{Markup, html};
use poem::{
    Body, IntoResponse, Response, handler,
    web::{Path, Redirect},
};
use serde::Deserialize;
use tokio::time::Instant;

use super::{
    Console, State,
    gate::random_id,
    layout::{database_down, refusal, user_path},
    previews::shown_owner,
    user::rows,
};
use crate::{
    digest::digest,
    ingest::import::Change,
    operator::{
        Project,
        explain::explain,
        grants::{self, length_of_time},
        owners,
        repairs::Replayed,
    },
    store::{StoreError, change_log::Selection},
};

const REMEMBERED: usize = 1000;

/// What the latest forms did, newest last.
#[derive(Default)]
pub struct Outcomes {
    said: Mutex<VecDeque<Outcome>>,
    /// One action at a time, so that the second half of a double click finds the first one's outcome.
    turn: tokio::sync::Mutex<()>,
}

struct Outcome {
    /// A digest of the request.
    key: String,
    words: String,
    at: Instant,
}

/// The query of a page that a form has led to.
#[derive(Deserialize)]
pub struct Done {
    done: Option<String>,
}

impl Outcomes {
    fn said(&self) -> std::sync::MutexGuard<'_, VecDeque<Outcome>> {
        self.said.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn last_at(&self) -> Option<Instant> {
        self.said().back().map(|outcome| outcome.at)
    }

    pub fn notice(&self, Done { done }: &Done) -> Markup {
        let said = self.said();
        html! { @if let Some(outcome) = said.iter().rfind(|it| Some(&it.key) == done.as_ref()) { p.notice.good role="status" { (outcome.words) } } }
    }
}

struct Fields(Vec<(String, String)>);

impl Fields {
    fn get(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|(key, value)| key == name && !value.is_empty()).map(|(_, value)| value.as_str())
    }

    /// A form without an `action` goes to the page's own address, where this one was sent.
    fn to_send_again(&self) -> Markup {
        html! {
            @if self.get("once").is_some() {
                form method="post" {
                    @for (name, value) in &self.0 { input type="hidden" name=(name) value=(value); }
                    p { "Use this button, and do not go back to the form. It acts only if the first try did not." }
                    button.primary { "Try again" }
                }
            }
        }
    }

    fn need(&self, name: &str) -> anyhow::Result<&str> {
        self.get(name).with_context(|| format!("The form lacks its {name}."))
    }
}

#[handler]
pub async fn for_user(
    console: State<'_>,
    Path((user_id, action)): Path<(String, String)>,
    body: Body,
) -> poem::Result<Response> {
    once(console.0.clone(), user_path(&user_id), user_id, action, body).await
}

#[handler]
pub async fn for_nobody(console: State<'_>, Path(action): Path<String>, body: Body) -> poem::Result<Response> {
    once(console.0.clone(), "/attention".into(), String::new(), action, body).await
}

/// Acts, unless this very form has, and then leads to `onward`.
async fn once(
    console: Arc<Console>,
    onward: String,
    user_id: String,
    action: String,
    body: Body,
) -> poem::Result<Response> {
    let body = body.into_bytes_limit(1 << 16).await?;
    let fields = Fields(url::form_urlencoded::parse(&body).into_owned().collect());
    let key = digest(format!("{onward} {action} {:?}", fields.0));
    let target = Redirect::see_other(format!("{onward}?done={key}"));
    let (pages, again) = (console.clone(), fields.to_send_again());
    // In a task of its own, so that a browser that hangs up leaves nothing half done.
    let task = tokio::spawn(async move {
        let _turn = console.outcomes.turn.lock().await;
        // A form that was not one of ours has no `once`, and is a repeat only of the action just before it.
        let (reach, id) = if fields.get("once").is_some() { (REMEMBERED, key.clone()) } else { (1, random_id()) };
        if !console.outcomes.said().iter().rev().take(reach).any(|outcome| outcome.key == key) {
            let words = act(&console.project, &user_id, &action, &fields, &id).await?;
            let mut said = console.outcomes.said();
            said.push_back(Outcome { key, words, at: Instant::now() });
            let extra = said.len().saturating_sub(REMEMBERED);
            said.drain(..extra);
        }
        anyhow::Ok(())
    });
    match task.await.map_err(poem::error::InternalServerError)?.map_err(refusal) {
        Ok(()) => Ok(target.into_response()),
        Err(error) => match error.downcast_ref::<StoreError>() {
            // Going back would load a new form, which acts anew.
            Some(cause) => {
                let content = html! { h1 { "That may or may not have been done" } (database_down(cause)) (again) };
                Ok(pages.page("", "No answer", content).with_status(error.status()).into_response())
            }
            None => Err(error),
        },
    }
}

/// `id` keys what it adds, so that a retry after a lost reply adds nothing. Returns what it did.
async fn act(project: &Project, user: &str, action: &str, fields: &Fields, id: &str) -> anyhow::Result<String> {
    let store = &project.store;
    Ok(match action {
        "replay" => {
            let mut replayed = Replayed::default();
            replayed.replay(project, &[fields.need("id")?.into()]).await?;
            if let Some(failed) = replayed.failed.first() {
                bail!("The event failed again: {}", failed.error);
            }
            "The event was applied.".into()
        }
        "resend" => {
            let ids =
                Vec::from_iter(fields.get("id").map(str::parse).transpose().context("The notice's id is no number")?);
            let failed = Selection { ids: &ids, user_id: None, only_failed: true };
            ensure!(!store.list_changes(&failed, 1).await?.is_empty(), "There is no such failed notice.");
            store.resend_changes(&failed).await?;
            "The service will send that again, if it has APP_WEBHOOK_URL.".into()
        }
        "sync" => {
            let (customer, mut counts) = (fields.need("customer_id")?, [0; 4]);
            let count = |_, _: &str, change| match change {
                Change::Added => counts[0] += 1,
                Change::Corrected(_) => counts[1] += 1,
                Change::Unchanged => counts[2] += 1,
                Change::Failed(_) => counts[3] += 1,
            };
            project.sync(Some(customer), false, count).await?;
            let [added, corrected, unchanged, failed] = counts;
            format!("Synced {customer}: {added} added, {corrected} corrected, {unchanged} unchanged, {failed} failed.")
        }
        _ if user.is_empty() => bail!("There is no such action."),
        "grant" => {
            let length = fields.get("for").map(length_of_time).transpose().map_err(|why| anyhow!(why))?;
            format!("{:#}", grants::grant(store, user, fields.need("tier")?, length, fields.get("note"), id).await?)
        }
        "revoke" => format!("{:#}", grants::revoke(store, user, fields.get("tier"), fields.get("id")).await?),
        "credit" => {
            let amount = fields.need("amount")?.trim().parse().context("The amount must be a whole number")?;
            format!(
                "{:#}",
                grants::credit(store, user, fields.need("meter")?, amount, format!("by-hand-{}", &id[..16])).await?
            )
        }
        "take-back" => format!("{:#}", grants::take_back(store, user, fields.need("key")?).await?),
        "link" => {
            let (customer, shown) = (fields.need("customer_id")?, fields.get("conflicts"));
            let present = owners::conflicts(store, user, customer).await?.fingerprint();
            ensure!(
                present.is_empty() || shown.is_none_or(|shown| shown == present),
                "The links have changed since the preview. Please look at it again."
            );
            let linked = owners::link(store, user, customer, shown.is_some()).await?;
            format!("Linked {}. The user has {}.", linked.customer_id, linked.tier)
        }
        "move" => {
            let purchase_id = fields.need("purchase_id")?;
            if let Some(shown) = fields.get("owner") {
                let facts = explain(store, purchase_id).await?;
                let owner = rows(&facts["purchases"]).find(|it| it["id"] == purchase_id).map(|it| &it["user_id"]);
                ensure!(
                    owner.is_none_or(|owner| owner == user || shown_owner(owner) == shown),
                    "The purchase has changed hands since the preview. Please look at it again."
                );
            }
            let moved = owners::move_purchase(store, purchase_id, user).await?;
            format!("Moved {}. The user has {}.", moved.purchase_id, moved.tier)
        }
        _ => bail!("There is no such action."),
    })
}
