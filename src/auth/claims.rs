//! What a token with a good signature must say.

use chrono::{DateTime, Utc};
use serde::Deserialize;
use serde_json::Value;

use super::{Invalid, TEAM_PREFIX, TokenRules, User};

const DEFAULT_AUDIENCE: &str = "authenticated";
/// For an issuer whose clock runs ahead of ours.
const LEEWAY_SECONDS: f64 = 60.0;

/// Any claim may be missing or of any type, so that the refusal can name it.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Claims {
    iss: Value,
    aud: Value,
    sub: Value,
    role: Value,
    exp: Value,
    nbf: Value,
    iat: Value,
    email: Value,
    is_anonymous: Value,
    client_id: Value,
}

impl Claims {
    /// `is_by_secret` says that the project's own secret signed it, and no key of a JWKS, which
    /// some providers share among their customers.
    pub fn into_user(self, token: &str, rules: &TokenRules, is_by_secret: bool) -> Result<User, Invalid> {
        if self.role == "anon" || self.role == "service_role" {
            return Err(Invalid::new("role", "is not a signed-in user's: its `role` claim is an API key's"));
        }
        // Older self-hosted Auth writes no issuer.
        let is_unnamed = is_by_secret && (self.iss.is_null() || self.iss == "");
        let is_our_issuer = |iss: &str| iss.trim_end_matches('/') == rules.issuer.trim_end_matches('/');
        require("iss", &self.iss, is_unnamed || self.iss.as_str().is_some_and(is_our_issuer))?;

        let is_supabase = rules.is_supabase || is_unnamed;
        let audience = rules.expected_audience();
        let is_for_us = match &self.aud {
            // Clerk, WorkOS and Cognito write none.
            Value::Null => !is_supabase && rules.audience.is_none(),
            Value::Array(audiences) => audiences.iter().any(|it| it == audience),
            one => one == audience,
        };
        require("aud", &self.aud, is_for_us)?;
        require("role", &self.role, self.role == "authenticated")?;
        require("sub", &self.sub, self.sub.as_str().is_some_and(|id| !id.is_empty() && !id.starts_with(TEAM_PREFIX)))?;
        require("exp", &self.exp, self.exp.is_number())?;
        let has_begun = |start: f64| start <= Utc::now().timestamp() as f64 + LEEWAY_SECONDS;
        require("nbf", &self.nbf, self.nbf.is_null() || self.nbf.as_f64().is_some_and(has_begun))?;

        let is_listed = |client: &str| rules.oauth_client_ids.iter().any(|listed| listed == client);
        Ok(User {
            // As in an event's metadata, so that the two still match.
            id: self.sub.as_str().unwrap_or_default().replace('\0', "\u{fffd}"),
            email: text(&self.email),
            name: name_in(token),
            is_anonymous: self.is_anonymous == true,
            is_unlisted_client: is_supabase
                && !self.client_id.is_null()
                && !self.client_id.as_str().is_some_and(is_listed),
            issued_at: self
                .iat
                .as_i64()
                .and_then(DateTime::from_timestamp_secs)
                .unwrap_or_default()
                .clamp(DateTime::UNIX_EPOCH, Utc::now()),
            expires_at: self.exp.as_f64().unwrap_or_default() as i64,
        })
    }
}

/// Read apart from the claims: users edit their own metadata, so nothing in it may fail the token.
fn name_in(verified_token: &str) -> Option<String> {
    #[derive(Deserialize)]
    struct Claims {
        user_metadata: Metadata,
    }
    #[derive(Default, Deserialize)]
    #[serde(default)]
    struct Metadata {
        full_name: Value,
        name: Value,
    }
    let metadata = jsonwebtoken::dangerous::insecure_decode_claims::<Claims>(verified_token).ok()?.user_metadata;
    text(&metadata.full_name).or_else(|| text(&metadata.name)).filter(|name| name.len() <= 255)
}

fn text(claim: &Value) -> Option<String> {
    claim.as_str().filter(|text| !text.trim().is_empty()).map(str::to_owned)
}

fn require(claim: &'static str, value: &Value, is_right: bool) -> Result<(), Invalid> {
    match (is_right, value.is_null()) {
        (true, _) => Ok(()),
        (false, true) => Err(Invalid::new(claim, format!("has no `{claim}` claim"))),
        (false, false) => Err(Invalid::new(claim, format!("has a wrong `{claim}` claim"))),
    }
}

impl TokenRules {
    fn expected_audience(&self) -> &str {
        self.audience.as_deref().unwrap_or(DEFAULT_AUDIENCE)
    }

    /// What would have passed, for the operator's log.
    pub(super) fn expectation(&self, cause: &str) -> String {
        match cause {
            "iss" => format!("{} (SUPABASE_JWT_ISSUER)", self.issuer),
            "aud" => format!("{} (SUPABASE_JWT_AUDIENCE)", self.expected_audience()),
            "role" => "authenticated".into(),
            "sub" => "the user's id, as text that does not start with `team:`".into(),
            "exp" => "a time in the future".into(),
            "nbf" => "a time in the past".into(),
            _ => "a JWT signed by a key of SUPABASE_JWKS_URL, or with SUPABASE_JWT_SECRET".into(),
        }
    }
}
