//! What a user does through Dodo, a file to each action. This one admits them.

pub mod cancel;
mod change;
pub mod checkout;
mod customer;
mod invoice;
pub mod offers;
mod payment_method;
pub mod plan;
mod portal;
mod preview;
mod refresh;
pub mod refusal;
mod resume;
mod rules;
pub mod seats;
mod subscription;

use std::{num::NonZeroU32, sync::Arc};

use futures_util::FutureExt;
use governor::{DefaultKeyedRateLimiter, Quota, RateLimiter, clock::Clock};
use refusal::{BAD_RETURN_URL, Refusal};
use url::Url;

use crate::{
    dodo::{
        api::{Api, Credentials, budget::Purpose},
        owner_keys::OwnerKeys,
    },
    http,
    ingest::{Ingest, import::Import},
    limits::{batch::LONGEST_WAIT, fair_queue::FairQueue},
    settings::Settings,
    store::{Store, accounts::Access},
    users::actor::Actor,
};

/// For each caller and action.
const RATE: Quota = Quota::per_minute(NonZeroU32::new(10).unwrap());

const AT_ONCE: usize = 24;

pub type Result<T> = std::result::Result<T, Refusal>;

pub struct Shop {
    store: Store,
    http: reqwest::Client,
    credentials: Credentials,
    app_url: Option<Url>,
    returns_to_loopback: bool,
    owner_keys: OwnerKeys,
    rates: DefaultKeyedRateLimiter<(&'static str, String)>,
    /// One request for an owner at a time, so that a double click, or two managers at once, do nothing twice.
    queue: FairQueue,
}

/// One request of one user, with its own limits on waiting for the database and for Dodo.
pub struct Session {
    shop: Arc<Shop>,
    actor: Actor,
    /// For a new customer: the token's, or the one given at checkout.
    email: Option<String>,
    action: &'static str,
    store: Store,
    ingest: Ingest,
    dodo: Api,
}

impl Shop {
    /// `None` without an API key.
    pub fn new(store: Store, http: reqwest::Client, settings: &Settings) -> Option<Arc<Self>> {
        Some(Arc::new(Self {
            store,
            http,
            credentials: settings.dodo.clone()?,
            app_url: settings.app_url.clone(),
            returns_to_loopback: settings.returns_to_loopback,
            owner_keys: settings.owner_keys.clone(),
            rates: RateLimiter::keyed(RATE),
            queue: FairQueue::new(AT_ONCE, 1),
        }))
    }

    /// Runs `work` in a task of its own, so that a user who hangs up leaves nothing half done.
    pub async fn serve<T: Send + 'static, Work: Future<Output = Result<T>> + Send + 'static>(
        self: Arc<Self>,
        actor: Actor,
        (action, purpose): (&'static str, Purpose),
        work: impl FnOnce(Session) -> Work,
    ) -> Result<T> {
        actor.check_may_act()?;
        let pass = self.queue.enter(&actor.owner_id).await?;
        let store = self.store.within(LONGEST_WAIT);
        let dodo = Api::new(self.http.clone(), self.credentials.clone(), purpose).counted_by(store.clone());
        let ingest = Ingest::new(store.clone(), &self.owner_keys);
        let session = Session { shop: self, email: actor.caller.email.clone(), actor, action, store, ingest, dodo };
        tokio::spawn(work(session).inspect(|_| drop(pass))).await.expect("the task is never aborted")
    }
}

impl Session {
    /// Comes after the checks that need no call to Dodo, so that a refusal costs the user nothing.
    fn admit(&self) -> Result<()> {
        let rates = &self.shop.rates;
        if rates.len() > 1000 {
            rates.retain_recent();
        }
        let admitted = rates.check_key(&(self.action, self.actor.caller.id.clone()));
        admitted.map_err(|until| Refusal::TooFast { wait: until.wait_time_from(rates.clock().now()) })
    }

    fn import(&self) -> Import<'_> {
        Import::new(&self.ingest, &self.dodo)
    }

    async fn account(&self) -> Result<Access> {
        Ok(self.store.access_of(&self.actor.owner_id).await?)
    }

    /// Dodo gets the parsed URL, so it cannot read another host into it than we did.
    fn return_url(&self, asked: Option<&str>) -> Result<Option<Url>> {
        let Some(asked) = asked else { return Ok(self.shop.app_url.clone()) };
        let app = self.shop.app_url.as_ref().ok_or(BAD_RETURN_URL)?;
        // The scheme too, because a `blob:` URL has the origin of the one inside it.
        let is_ours = |url: &Url| url.origin() == app.origin() && url.scheme() == app.scheme();
        let is_local = |url: &Url| self.shop.returns_to_loopback && http::is_this_machine(url);
        Url::parse(asked).ok().filter(|url| is_ours(url) || is_local(url)).map(Some).ok_or(BAD_RETURN_URL.into())
    }
}
