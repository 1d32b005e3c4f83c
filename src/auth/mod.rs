//! Verifies a Supabase user's access token.

pub mod jwks;

use std::sync::Arc;

use chrono::Utc;
use jsonwebtoken::{Algorithm, DecodingKey, Validation, errors::ErrorKind};
use jwks::Jwks;
use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;
use serde_json::Value;
use url::Url;

#[derive(Clone)]
pub struct TokenRules {
    pub issuer: String,
    /// Whether the issuer is Supabase Auth, and no third party.
    pub is_supabase: bool,
    pub audience: String,
    pub jwks_url: Option<Url>,
    /// Turns on HS256.
    pub secret: Option<SecretString>,
}

pub struct User {
    pub id: String,
    /// Unverified: good for a new customer's receipts, never for finding an old one.
    pub email: Option<String>,
    pub name: Option<String>,
    pub is_anonymous: bool,
    expires_at: i64,
}

#[derive(Debug, thiserror::Error)]
pub enum TokenError {
    #[error("the access token {0}")]
    Invalid(&'static str),
    #[error("the keys that verify access tokens cannot be fetched right now")]
    KeysUnavailable,
}

pub struct Verifier {
    rules: TokenRules,
    secret: Option<DecodingKey>,
    jwks: Option<Arc<Jwks>>,
}

impl Verifier {
    pub fn new(http: reqwest::Client, rules: TokenRules) -> Self {
        let secret =
            rules.secret.as_ref().and_then(|secret| DecodingKey::from_secret(secret.expose_secret().as_bytes()).ok());
        Self { secret, jwks: rules.jwks_url.clone().map(|url| Jwks::new(http, url)), rules }
    }

    pub async fn verify(&self, token: &str) -> Result<Arc<User>, TokenError> {
        let header = jsonwebtoken::decode_header(token).map_err(|_| TokenError::Invalid("is not a signed JWT"))?;
        let user = match (header.alg, &self.secret, &self.jwks) {
            (Algorithm::HS256, Some(secret), _) => self.decode(token, secret, Algorithm::HS256)?,
            (Algorithm::HS256, None, _) => {
                return Err(TokenError::Invalid("uses HS256, which needs SUPABASE_JWT_SECRET"));
            }
            (Algorithm::ES256 | Algorithm::RS256, _, Some(jwks)) => {
                let key = jwks.key(&header.kid.ok_or(TokenError::Invalid("names no key"))?).await?;
                key.verify_once(token, |key, algorithm| self.decode(token, key, algorithm))?
            }
            _ => return Err(TokenError::Invalid("uses an algorithm that is not accepted")),
        };
        if user.expires_at <= Utc::now().timestamp() {
            return Err(TokenError::Invalid("has expired"));
        }
        Ok(user)
    }

    fn decode(&self, token: &str, key: &DecodingKey, algorithm: Algorithm) -> Result<Arc<User>, TokenError> {
        #[derive(Default, Deserialize)]
        #[serde(default)]
        struct Claims {
            sub: String,
            role: String,
            exp: f64,
            email: Value,
            is_anonymous: Value,
            user_metadata: Option<Box<serde_json::value::RawValue>>,
        }

        let issuer = self.rules.issuer.trim_end_matches('/');
        let mut validation = Validation::new(algorithm);
        validation.set_required_spec_claims(&["exp", "iss", "aud", "sub"]);
        validation.set_issuer(&[issuer, &format!("{issuer}/")]);
        validation.set_audience(&[&self.rules.audience]);
        validation.validate_nbf = true;

        let Claims { sub, role, exp, email, is_anonymous, user_metadata } =
            jsonwebtoken::decode(token, key, &validation).map_err(|error| explain(error.kind()))?.claims;
        if role != "authenticated" || sub.is_empty() {
            return Err(NOT_A_USER);
        }
        // Users edit their own metadata, so nothing in it may fail the token.
        let metadata: Value = user_metadata.and_then(|raw| serde_json::from_str(raw.get()).ok()).unwrap_or_default();
        let text = |claim: &Value| claim.as_str().filter(|text| !text.trim().is_empty()).map(str::to_owned);
        Ok(Arc::new(User {
            // As in an event's metadata, so that the two still match.
            id: sub.replace('\0', "\u{fffd}"),
            email: text(&email),
            name: text(&metadata["full_name"]).or_else(|| text(&metadata["name"])).filter(|name| name.len() <= 255),
            is_anonymous: is_anonymous == true,
            expires_at: exp as i64,
        }))
    }
}

const NOT_A_USER: TokenError = TokenError::Invalid("is not a signed-in user's; an API key will not do");

fn explain(error: &ErrorKind) -> TokenError {
    TokenError::Invalid(match error {
        ErrorKind::ExpiredSignature => "has expired",
        ErrorKind::ImmatureSignature => "is not valid yet",
        ErrorKind::InvalidIssuer => "is from another project",
        ErrorKind::InvalidAudience => "is for another audience",
        ErrorKind::MissingRequiredClaim(_) => return NOT_A_USER,
        _ => "is malformed or wrongly signed",
    })
}
