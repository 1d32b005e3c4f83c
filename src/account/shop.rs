//! What a user does through Dodo: buy, refresh their purchases, and open the portal.

use std::{
    collections::HashMap,
    num::NonZeroU32,
    sync::{Arc, Mutex, PoisonError, Weak},
    time::Duration,
};

use futures_util::future::try_join_all;
use governor::{DefaultKeyedRateLimiter, Quota, RateLimiter, clock::Clock};
use serde_json::{Value, json};
use url::Url;

use crate::{
    auth::User,
    dodo::{
        Object,
        api::{Api, ApiError},
    },
    ingest::{
        Ingest,
        import::{Change, Import, ImportError},
    },
    settings::Settings,
    store::{Store, StoreError},
};

/// For each user and action. Dodo's own limit is shared by all of an app's users.
const RATE: Quota = Quota::per_minute(NonZeroU32::new(10).unwrap());
const PATIENCE: Duration = Duration::from_secs(12);
/// Subscriptions bought through a plain link belong to another customer, and cost a call each.
const MAX_SINGLE_FETCHES: usize = 10;

#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("an anonymous sign-in cannot buy; ask the user to sign up first")]
    Anonymous,
    #[error("product_id is not in the plans table")]
    UnknownProduct,
    #[error("return_url must have the origin of APP_URL")]
    ForeignReturnUrl,
    #[error("return_url cannot be checked, because APP_URL is not set")]
    NoAppUrl,
    #[error("the access token has no email claim, and Dodo needs one for a new customer")]
    NoEmail,
    #[error("the user already has this product")]
    AlreadyOwned,
    #[error("the user is not linked to a Dodo customer")]
    NoCustomer,
    #[error("too many requests from this user")]
    TooFast { wait: Duration },
    #[error(transparent)]
    Dodo(#[from] ApiError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl From<ImportError> for Refusal {
    fn from(error: ImportError) -> Self {
        match error {
            ImportError::Dodo(error) => error.into(),
            ImportError::Store(error) => error.into(),
        }
    }
}

pub struct Order {
    pub product_id: String,
    pub quantity: i32,
    pub return_url: Option<String>,
}

pub struct Shop {
    store: Store,
    ingest: Ingest,
    dodo: Api,
    app_url: Option<Url>,
    user_id_key: String,
    rates: DefaultKeyedRateLimiter<(&'static str, String)>,
    /// Users whose customer is being looked up or created right now.
    linking: Mutex<HashMap<String, Weak<tokio::sync::Mutex<()>>>>,
}

impl Shop {
    pub fn new(store: Store, ingest: Ingest, dodo: Api, settings: &Settings) -> Arc<Self> {
        let (app_url, user_id_key) = (settings.app_url.clone(), settings.user_id_key.clone());
        let (rates, linking) = (RateLimiter::keyed(RATE), Mutex::default());
        Arc::new(Self { store, ingest, dodo, app_url, user_id_key, rates, linking })
    }

    /// Returns the checkout's URL.
    pub async fn checkout(self: Arc<Self>, user: Arc<User>, order: Order) -> Result<String, Refusal> {
        if user.is_anonymous {
            return Err(Refusal::Anonymous);
        }
        let return_url = self.return_url(order.return_url.as_deref())?;
        if !self.store.is_plan(&order.product_id).await? {
            return Err(Refusal::UnknownProduct);
        }
        if self.store.has_product(&user.id, &order.product_id).await? {
            return Err(Refusal::AlreadyOwned);
        }
        self.admit("checkout", &user)?;

        // In a task of its own, so that hanging up leaves no customer created but unlinked.
        let checkout = tokio::spawn(async move {
            let mut session = json!({
                "product_cart": [{"product_id": order.product_id, "quantity": order.quantity}],
                "customer": {"customer_id": self.customer(&user).await?},
                "metadata": self.metadata(&user),
            });
            if let Some(url) = return_url {
                session["return_url"] = url.as_str().into();
            }
            Ok(self.dodo.create_checkout(&session).await?)
        });
        in_time(async { checkout.await.expect("the task is never aborted") }).await
    }

    /// Returns the portal's URL.
    pub async fn portal(&self, user: &User) -> Result<String, Refusal> {
        let customer_id = self.store.customer_of(&user.id).await?.ok_or(Refusal::NoCustomer)?;
        self.admit("portal", user)?;
        in_time(async { Ok(self.dodo.create_portal(&customer_id, self.app_url.as_ref().map(Url::as_str)).await?) })
            .await
    }

    /// Imports the user's purchases as Dodo has them now.
    pub async fn refresh(&self, user: &User) -> Result<(), Refusal> {
        self.admit("refresh", user)?;
        let customer_id = self.store.customer_of(&user.id).await?;
        let elsewhere =
            self.store.subscriptions_elsewhere(&user.id, customer_id.as_deref(), MAX_SINGLE_FETCHES).await?;

        let import = Import { ingest: &self.ingest, dodo: &self.dodo, dry_run: false };
        let list = async |object| match &customer_id {
            Some(id) => import.list(object, Some(id), warn_of_failure).await,
            None => Ok(()),
        };
        // Payments last, so that a refunded purchase is not granted meanwhile.
        let payments = async {
            tokio::try_join!(list(Object::Refund), list(Object::Dispute))?;
            list(Object::Payment).await
        };
        let singles = try_join_all(elsewhere.iter().map(async |id| match import.one(Object::Subscription, id).await {
            // One from Dodo's other mode, or a test event, must not block the rest for good.
            Err(ImportError::Dodo(error)) if error.is_not_found() => Ok(()),
            imported => imported.map(|change| warn_of_failure(id, change)),
        }));
        in_time(async { Ok(tokio::try_join!(list(Object::Subscription), payments, singles).map(drop)?) }).await
    }

    /// The user's one customer. It is never looked up by e-mail, which anyone can claim.
    async fn customer(&self, user: &User) -> Result<String, Refusal> {
        let lock = self.lock_for(&user.id);
        let _turn = lock.lock().await;
        if let Some(linked) = self.store.customer_of(&user.id).await? {
            return Ok(linked);
        }
        let email = user.email.as_deref().ok_or(Refusal::NoEmail)?;
        let name = user.name.as_deref().unwrap_or(email);
        let created = self.dodo.create_customer(email, name, &self.metadata(user)).await?;
        // Against another instance the database decides, and the loser's customer stays unused.
        Ok(self.store.link_if_unlinked(&user.id, &created).await?)
    }

    fn lock_for(&self, user_id: &str) -> Arc<tokio::sync::Mutex<()>> {
        let mut linking = self.linking.lock().unwrap_or_else(PoisonError::into_inner);
        linking.retain(|_, lock| lock.strong_count() > 0);
        let lock = linking.get(user_id).and_then(Weak::upgrade).unwrap_or_default();
        linking.insert(user_id.to_owned(), Arc::downgrade(&lock));
        lock
    }

    fn metadata(&self, user: &User) -> Value {
        json!({&self.user_id_key: user.id})
    }

    /// Dodo gets the parsed URL, so it cannot read another host into it than we did.
    fn return_url(&self, asked: Option<&str>) -> Result<Option<Url>, Refusal> {
        let Some(asked) = asked else { return Ok(self.app_url.clone()) };
        let app = self.app_url.as_ref().ok_or(Refusal::NoAppUrl)?;
        // The scheme too, because a `blob:` URL has the origin of the one inside it.
        let is_ours = |url: &Url| url.origin() == app.origin() && url.scheme() == app.scheme();
        Url::parse(asked).ok().filter(is_ours).map(Some).ok_or(Refusal::ForeignReturnUrl)
    }

    fn admit(&self, action: &'static str, user: &User) -> Result<(), Refusal> {
        if self.rates.len() > 1000 {
            self.rates.retain_recent();
        }
        let admitted = self.rates.check_key(&(action, user.id.clone()));
        admitted.map_err(|until| Refusal::TooFast { wait: until.wait_time_from(self.rates.clock().now()) })
    }
}

async fn in_time<T>(work: impl Future<Output = Result<T, Refusal>>) -> Result<T, Refusal> {
    tokio::time::timeout(PATIENCE, work).await.map_err(|_| ApiError::Unreachable("it did not answer in time".into()))?
}

fn warn_of_failure(id: &str, change: Change) {
    if let Change::Failed(failure) = change {
        tracing::warn!(id, cause = failure.for_logs(), "refresh could not store a purchase");
    }
}
