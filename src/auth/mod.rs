//! Verifies a Supabase user's access token.

mod claims;
pub mod jwks;

use std::{num::NonZeroU32, sync::Arc};

use chrono::{DateTime, Utc};
use claims::Claims;
use governor::{DefaultKeyedRateLimiter, Quota, RateLimiter};
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use jwks::Jwks;
use secrecy::{ExposeSecret, SecretString};
use url::Url;

use crate::telemetry::metrics::METRICS;

#[derive(Clone)]
pub struct TokenRules {
    pub issuer: String,
    /// Whether the issuer is Supabase Auth, and no third party.
    pub is_supabase: bool,
    pub audience: Option<String>,
    /// Clients of Supabase's OAuth server that may do all that the user may.
    pub oauth_client_ids: Vec<String>,
    pub jwks_url: Option<Url>,
    /// Turns on HS256.
    pub secret: Option<SecretString>,
}

/// A team's id in our tables starts with this, so no user's may.
pub const TEAM_PREFIX: &str = "team:";

pub struct User {
    pub id: String,
    /// Unverified: good for a new customer's receipts, never for finding an old one.
    pub email: Option<String>,
    pub name: Option<String>,
    pub is_anonymous: bool,
    /// The token was given to an OAuth client, which may only read the tier and usage.
    pub is_unlisted_client: bool,
    pub issued_at: DateTime<Utc>,
    expires_at: i64,
}

#[derive(Debug, thiserror::Error)]
pub enum TokenError {
    #[error(transparent)]
    Invalid(#[from] Invalid),
    #[error("the keys that verify access tokens cannot be fetched right now")]
    KeysUnavailable,
}

#[derive(Debug, thiserror::Error)]
#[error("the access token {problem}")]
pub struct Invalid {
    /// A claim's name, or `format`, `key` or `signature`.
    cause: &'static str,
    problem: String,
}

impl Invalid {
    fn new(cause: &'static str, problem: impl Into<String>) -> Self {
        Self { cause, problem: problem.into() }
    }
}

pub struct Verifier {
    rules: TokenRules,
    secret: Option<DecodingKey>,
    jwks: Option<Arc<Jwks>>,
    /// Anyone can send bad tokens, so each cause is logged once a minute.
    log_rate: DefaultKeyedRateLimiter<&'static str>,
}

impl Verifier {
    pub fn new(http: reqwest::Client, rules: TokenRules) -> Self {
        let secret =
            rules.secret.as_ref().and_then(|secret| DecodingKey::from_secret(secret.expose_secret().as_bytes()).ok());
        let log_rate = RateLimiter::keyed(Quota::per_minute(NonZeroU32::MIN));
        Self { secret, jwks: rules.jwks_url.clone().map(|url| Jwks::new(http, url)), rules, log_rate }
    }

    pub async fn verify(&self, token: &str) -> Result<Arc<User>, TokenError> {
        let verified = self.user_of(token).await;
        if let Err(TokenError::Invalid(Invalid { cause, problem })) = &verified {
            METRICS.token_refusal(cause);
            if self.log_rate.check_key(cause).is_ok() {
                tracing::warn!(cause, problem, expected = self.rules.expectation(cause), "token refused");
            }
        }
        verified
    }

    async fn user_of(&self, token: &str) -> Result<Arc<User>, TokenError> {
        let header = jsonwebtoken::decode_header(token).map_err(|_| Invalid::new("format", "is not a signed JWT"))?;
        let user = match (header.alg, &self.secret, &self.jwks) {
            (Algorithm::HS256, Some(secret), _) => self.decode(token, secret, Algorithm::HS256)?,
            (Algorithm::HS256, None, _) => Err(Invalid::new("key", "uses HS256, which needs SUPABASE_JWT_SECRET"))?,
            (Algorithm::ES256 | Algorithm::RS256, _, Some(jwks)) => {
                let key = jwks.key(&header.kid.ok_or_else(|| Invalid::new("key", "names no key"))?).await?;
                key.verify_once(token, |key, algorithm| self.decode(token, key, algorithm))?
            }
            _ => Err(Invalid::new("key", "uses an algorithm that is not accepted"))?,
        };
        if user.expires_at <= Utc::now().timestamp() {
            Err(Invalid::new("exp", "has expired, by its `exp` claim"))?;
        }
        Ok(user)
    }

    fn decode(&self, token: &str, key: &DecodingKey, algorithm: Algorithm) -> Result<Arc<User>, TokenError> {
        let mut signature_only = Validation::new(algorithm);
        signature_only.required_spec_claims.clear();
        (signature_only.validate_exp, signature_only.validate_aud) = (false, false);
        let signed = jsonwebtoken::decode::<Claims>(token, key, &signature_only)
            .map_err(|_| Invalid::new("signature", "is malformed or wrongly signed"))?;
        Ok(Arc::new(signed.claims.into_user(token, &self.rules, algorithm == Algorithm::HS256)?))
    }
}
