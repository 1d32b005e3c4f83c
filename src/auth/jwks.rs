//! The project's public keys: cached, refetched sparingly, and kept through an outage.

use std::{
    collections::HashMap,
    num::NonZeroU32,
    sync::{Arc, Mutex, PoisonError, RwLock},
    time::Duration,
};

use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use jsonwebtoken::{Algorithm, DecodingKey};
use serde::Deserialize;
use serde_json::Value;
use sha2::{Digest, Sha256};
use tokio::time::Instant;
use url::Url;

use super::{Invalid, TokenError, User};
use crate::http;

/// Supabase's edge caches the set for ten minutes too, and it asks for no more than ten on top.
const MAX_AGE: Duration = Duration::from_secs(600);
/// Anyone can send an unknown key id. The second of the burst lets a rotation follow the first fetch.
const FETCH_RATE: Quota = Quota::per_minute(NonZeroU32::new(12).unwrap()).allow_burst(NonZeroU32::new(2).unwrap());
const REMEMBERED_TOKENS: usize = 8192;

pub struct Key {
    key: DecodingKey,
    algorithm: Algorithm,
    /// A signature check costs more than the rest of a read, and a browser sends one token for an
    /// hour. This lives in the key, so it goes when the key does.
    verified: Mutex<HashMap<[u8; 32], Arc<User>>>,
}

impl Key {
    pub(super) fn verify_once(
        &self,
        token: &str,
        verify: impl FnOnce(&DecodingKey, Algorithm) -> Result<Arc<User>, TokenError>,
    ) -> Result<Arc<User>, TokenError> {
        let verified = || self.verified.lock().unwrap_or_else(PoisonError::into_inner);
        let digest: [u8; 32] = Sha256::digest(token).into();
        if let Some(user) = verified().get(&digest) {
            return Ok(user.clone());
        }
        let user = verify(&self.key, self.algorithm)?;
        let mut verified = verified();
        if verified.len() >= REMEMBERED_TOKENS {
            verified.clear();
        }
        verified.insert(digest, user.clone());
        Ok(user)
    }
}

type Keys = HashMap<String, Arc<Key>>;

pub struct Jwks {
    http: reqwest::Client,
    url: Url,
    known: RwLock<(Keys, Instant)>,
    /// Held during a fetch. Says whether the last one worked.
    reachable: Arc<tokio::sync::Mutex<bool>>,
    fetches: DefaultDirectRateLimiter,
}

impl Jwks {
    pub(super) fn new(http: reqwest::Client, url: Url) -> Arc<Self> {
        let known = RwLock::new((Keys::new(), Instant::now()));
        Arc::new(Self { http, url, known, reachable: Arc::default(), fetches: RateLimiter::direct(FETCH_RATE) })
    }

    pub(super) async fn key(self: &Arc<Self>, id: &str) -> Result<Arc<Key>, TokenError> {
        if let Some((key, age)) = self.known_key(id) {
            if age > MAX_AGE {
                self.start_refresh();
            }
            return Ok(key);
        }

        self.start_refresh();
        let reachable = *self.reachable.lock().await;
        match self.known_key(id) {
            Some((key, _)) => Ok(key),
            None if reachable => Err(Invalid::new("key", "is signed by a key that this project does not have").into()),
            None => Err(TokenError::KeysUnavailable),
        }
    }

    fn known_key(&self, id: &str) -> Option<(Arc<Key>, Duration)> {
        let (keys, fetched_at) = &*self.known.read().unwrap_or_else(PoisonError::into_inner);
        Some((keys.get(id)?.clone(), fetched_at.elapsed()))
    }

    /// Does nothing during a fetch or over the rate. A task of its own outlives a caller who hangs up.
    fn start_refresh(self: &Arc<Self>) {
        let Ok(mut reachable) = self.reachable.clone().try_lock_owned() else { return };
        if self.fetches.check().is_err() {
            return;
        }
        let jwks = self.clone();
        tokio::spawn(async move {
            let fetched = fetch(&jwks.http, &jwks.url).await;
            *reachable = fetched.is_ok();
            match fetched {
                Ok(keys) => *jwks.known.write().unwrap_or_else(PoisonError::into_inner) = (keys, Instant::now()),
                Err(cause) => tracing::warn!(cause, "cannot fetch the JWKS; known keys stay in use"),
            }
        });
    }
}

/// The ES256 and RS256 signing keys at `url`, by id. Any other entry is passed over.
pub async fn fetch(http: &reqwest::Client, url: &Url) -> Result<Keys, String> {
    #[derive(Deserialize)]
    struct KeySet {
        keys: Vec<Value>,
    }
    let request = http.get(url.clone()).timeout(Duration::from_secs(4));
    let set: KeySet =
        async { request.send().await?.error_for_status()?.json().await }.await.map_err(http::root_cause)?;
    Ok(set.keys.iter().filter_map(signing_key).collect())
}

fn signing_key(jwk: &Value) -> Option<(String, Arc<Key>)> {
    let field = |name| jwk[name].as_str();
    let (key, algorithm) = match (field("kty")?, field("alg"), field("use")) {
        ("EC", None | Some("ES256"), None | Some("sig")) if field("crv") == Some("P-256") => {
            (DecodingKey::from_ec_components(field("x")?, field("y")?), Algorithm::ES256)
        }
        ("RSA", None | Some("RS256"), None | Some("sig")) => {
            (DecodingKey::from_rsa_components(field("n")?, field("e")?), Algorithm::RS256)
        }
        _ => return None,
    };
    Some((field("kid")?.to_owned(), Arc::new(Key { key: key.ok()?, algorithm, verified: Mutex::default() })))
}
