//! The parts of a page load side by side, and a slow one holds up no other.
//!
//! A part that was slow last time is shown as it was then, with its age, while it loads again for the next visit.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use futures_util::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use maud::{Markup, html};
use tokio::time::{Instant, timeout};

use super::{Console, layout};
use crate::{
    operator::doctor::{self, Finding},
    store::{self, StoreError, console::*},
};

/// How long a page waits for a part that is usually quick, and for one that is not.
const LONG_WAIT: Duration = Duration::from_secs(3);
const SHORT_WAIT: Duration = Duration::from_millis(300);
/// A slow part is not loaded again sooner than this many times what it took, so that clicking around costs the database little.
const REST: u32 = 10;
/// A result older than this is no longer worth showing.
const OLDEST: Duration = Duration::from_secs(900);

#[derive(Default)]
pub struct Parts {
    tiers: Slot<Tiers>,
    news: Slot<News>,
    attention: Slot<Attention>,
    findings: Slot<Vec<Finding>>,
    /// By the number of days.
    revenue: Mutex<HashMap<u32, Slot<Revenue>>>,
}

pub enum Part<T> {
    /// With its age, if it is from an earlier visit.
    Ready(Arc<T>, Option<Duration>),
    Loading,
    Failed(StoreError),
}

struct Loaded<T> {
    result: store::Result<Arc<T>>,
    began: Instant,
    took: Duration,
}

type Loading<T> = Shared<BoxFuture<'static, Arc<Loaded<T>>>>;

struct Runs<T> {
    finished: Option<Arc<Loaded<T>>>,
    running: Option<Loading<T>>,
}

struct Slot<T>(Arc<Mutex<Runs<T>>>);

impl<T> Default for Slot<T> {
    fn default() -> Self {
        Self(Arc::new(Mutex::new(Runs { finished: None, running: None })))
    }
}

impl<T: Send + Sync + 'static> Slot<T> {
    /// Nothing that began before `changed_at` is used.
    async fn get(
        &self,
        changed_at: Option<Instant>,
        load: impl Future<Output = store::Result<T>> + Send + 'static,
    ) -> Part<T> {
        let asked_at = Instant::now();
        let (earlier, running) = {
            let mut runs = self.0.lock().unwrap_or_else(PoisonError::into_inner);
            if let Some(loaded) = runs.running.clone().and_then(FutureExt::now_or_never) {
                (runs.finished, runs.running) = (Some(loaded), None);
            }
            let is_usable =
                |it: &Arc<Loaded<T>>| it.result.is_ok() && it.took > SHORT_WAIT * 2 && it.began.elapsed() < OLDEST;
            let earlier = runs.finished.clone().filter(is_usable);
            let is_resting =
                earlier.as_ref().is_some_and(|it| it.began.elapsed() < it.took * REST && Some(it.began) > changed_at);
            if runs.running.is_none() && !is_resting {
                let task = tokio::spawn(load.map(move |result| {
                    Arc::new(Loaded { result: result.map(Arc::new), began: asked_at, took: asked_at.elapsed() })
                }));
                runs.running = Some(task.map(|loaded| loaded.expect("it is never aborted")).boxed().shared());
            }
            (earlier, runs.running.clone())
        };
        // After an action, the operator expects to see its effect.
        let wait = if earlier.as_ref().is_some_and(|it| Some(it.began) > changed_at) { SHORT_WAIT } else { LONG_WAIT };
        let fresh = match running {
            Some(running) => timeout(wait, running).await.ok(),
            None => None,
        };
        match fresh.or(earlier) {
            None => Part::Loading,
            Some(loaded) => match &loaded.result {
                Ok(value) => Part::Ready(value.clone(), (loaded.began < asked_at).then(|| loaded.began.elapsed())),
                Err(error) => Part::Failed(error.clone()),
            },
        }
    }
}

impl<T> Part<T> {
    pub fn value(&self) -> Option<&T> {
        if let Self::Ready(value, _) = self { Some(value) } else { None }
    }

    pub fn error(&self) -> Option<&StoreError> {
        if let Self::Failed(error) = self { Some(error) } else { None }
    }

    pub fn show(&self, draw: impl FnOnce(&T) -> Markup) -> Markup {
        match self {
            Self::Ready(value, age) => html! {
                (draw(value))
                @if let Some(age) = age { p.note { "As of " (age.as_secs().max(1)) " s ago, because this is slow to work out." } }
            },
            Self::Loading => {
                html! { p.empty { "Still working this out. " a href="" { "Reload" } " in a few seconds." } }
            }
            Self::Failed(error) => layout::database_down(error),
        }
    }
}

impl Console {
    pub(super) async fn tiers(&self) -> Part<Tiers> {
        let store = self.project.store.clone();
        self.parts.tiers.get(self.outcomes.last_at(), async move { store.tier_figures().await }).await
    }

    pub(super) async fn news(&self) -> Part<News> {
        let store = self.project.store.clone();
        self.parts.news.get(self.outcomes.last_at(), async move { store.news().await }).await
    }

    pub(super) async fn attention(&self) -> Part<Attention> {
        let store = self.project.store.clone();
        self.parts.attention.get(self.outcomes.last_at(), async move { store.attention().await }).await
    }

    pub(super) async fn revenue(&self, days: u32) -> Part<Revenue> {
        let slot =
            Slot(self.parts.revenue.lock().unwrap_or_else(PoisonError::into_inner).entry(days).or_default().0.clone());
        let store = self.project.store.clone();
        slot.get(self.outcomes.last_at(), async move { store.revenue(days).await }).await
    }

    pub(super) async fn findings(self: &Arc<Self>) -> Part<Vec<Finding>> {
        let console = self.clone();
        self.parts
            .findings
            .get(self.outcomes.last_at(), async move { Ok(doctor::examine(&console.project).await) })
            .await
    }
}
