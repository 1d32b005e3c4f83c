//! The parts of a page load side by side, and a slow one holds up no other.
//!
//! A slow part goes on loading after its page is sent. The next visit shows that result, with its age.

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
use poem::{IntoResponse, Response};
use tokio::time::{Instant, timeout};

use super::{Console, layout};
use crate::{
    operator::doctor::{self, Finding, Level},
    store::{self, Fault, StoreError, console::*},
};

/// How long a page waits for a part, beside the time that its calls are on their way.
const PATIENCE: Duration = Duration::from_millis(400);
const ROUND_TRIPS: u32 = 3;
/// A slow part is not loaded again sooner than this many times what it took, so that clicking around costs the database little.
const REST: u32 = 10;
/// A result older than this is no longer worth showing.
const OLDEST: Duration = Duration::from_secs(900);
/// A failure is kept only long enough for a page that reloads to show it.
const OLDEST_FAILURE: Duration = Duration::from_secs(5);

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

impl<T> Loaded<T> {
    fn is_recent(&self) -> bool {
        self.began.elapsed() < if self.result.is_ok() { OLDEST } else { self.took + OLDEST_FAILURE }
    }
}

type Loading<T> = Shared<BoxFuture<'static, Arc<Loaded<T>>>>;

struct Runs<T> {
    last_began: Option<Instant>,
    finished: Option<Arc<Loaded<T>>>,
    running: Option<Loading<T>>,
}

struct Slot<T>(Arc<Mutex<Runs<T>>>);

impl<T> Runs<T> {
    const NONE: Self = Self { last_began: None, finished: None, running: None };
}

impl<T> Default for Slot<T> {
    fn default() -> Self {
        Self(Arc::new(Mutex::new(Runs::NONE)))
    }
}

impl<T: Send + Sync + 'static> Slot<T> {
    async fn get(&self, visit: &Visit, load: impl Future<Output = store::Result<T>> + Send + 'static) -> Part<T> {
        let asked_at = Instant::now();
        let (earlier, running) = {
            let mut runs = self.0.lock().unwrap_or_else(PoisonError::into_inner);
            // After an action, the operator expects to see its effect.
            if runs.last_began < visit.console.outcomes.last_at() {
                *runs = Runs::NONE;
            }
            if let Some(loaded) = runs.running.clone().and_then(FutureExt::now_or_never) {
                (runs.finished, runs.running) = (Some(loaded), None);
            }
            let earlier = runs.finished.clone().filter(|it| it.took > visit.patience && it.is_recent());
            let is_resting =
                earlier.as_ref().is_some_and(|it| it.result.is_err() || it.began.elapsed() < it.took * REST);
            if runs.running.is_none() && !is_resting {
                let task = tokio::spawn(load.map(move |result| {
                    Arc::new(Loaded { result: result.map(Arc::new), began: asked_at, took: asked_at.elapsed() })
                }));
                runs.running = Some(task.map(|loaded| loaded.expect("it is never aborted")).boxed().shared());
                runs.last_began = Some(asked_at);
            }
            (earlier, runs.running.clone())
        };
        let fresh = match running {
            Some(running) => timeout(visit.patience, running).await.ok(),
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

    pub fn age(&self) -> Option<Duration> {
        if let Self::Ready(_, age) = self { *age } else { None }
    }

    pub fn is_loading(&self) -> bool {
        matches!(self, Self::Loading)
    }

    pub fn show(&self, draw: impl FnOnce(&T) -> Markup) -> Markup {
        match self {
            Self::Ready(value, age) => html! {
                (draw(value))
                @if let Some(age) = age { p.note { (as_of(*age)) ", because this is slow to work out." } }
            },
            Self::Loading => {
                html! { p.empty aria-busy="true" { "Still working this out. The page reloads by itself." } }
            }
            Self::Failed(error) => layout::database_down(error),
        }
    }
}

pub fn as_of(age: Duration) -> String {
    format!("As of {} s ago", age.as_secs().max(1))
}

/// One request for a page that has parts.
pub struct Visit {
    console: Arc<Console>,
    patience: Duration,
}

impl Visit {
    /// With a quick read, so that an outage never shows earlier figures. It also tells how far away the database is.
    pub async fn begin(console: &Arc<Console>) -> poem::Result<Self> {
        let began = Instant::now();
        console.project.store.check_schema_version().await.map_err(layout::unavailable)?;
        Ok(Self { console: console.clone(), patience: PATIENCE + began.elapsed() * ROUND_TRIPS })
    }

    pub async fn tiers(&self) -> Part<Tiers> {
        let store = self.console.project.store.clone();
        self.console.parts.tiers.get(self, async move { store.tier_figures().await }).await
    }

    pub async fn news(&self) -> Part<News> {
        let store = self.console.project.store.clone();
        self.console.parts.news.get(self, async move { store.news().await }).await
    }

    pub async fn attention(&self) -> Part<Attention> {
        let store = self.console.project.store.clone();
        self.console.parts.attention.get(self, async move { store.attention().await }).await
    }

    pub async fn revenue(&self, days: u32) -> Part<Revenue> {
        let (slots, store) = (&self.console.parts.revenue, self.console.project.store.clone());
        let slot = Slot(slots.lock().unwrap_or_else(PoisonError::into_inner).entry(days).or_default().0.clone());
        slot.get(self, async move { store.revenue(days).await }).await
    }

    pub async fn findings(&self) -> Part<Vec<Finding>> {
        let console = self.console.clone();
        let load = async move {
            let findings = doctor::examine(&console.project).await;
            // Without the database the list is incomplete, and must not be kept as a result.
            match findings.iter().find(|it| it.check == "postgrest" && it.level == Level::Error) {
                Some(it) => {
                    Err(StoreError { fault: Fault::Transient, code: it.check.clone(), message: it.message.clone() })
                }
                None => Ok(findings),
            }
        };
        self.console.parts.findings.get(self, load).await
    }
}

/// Has the browser ask again in a second if a part is missing. That needs no script.
pub fn reloading_if(is_loading: bool, page: Response) -> Response {
    if is_loading { page.with_header("refresh", "1").into_response() } else { page }
}
