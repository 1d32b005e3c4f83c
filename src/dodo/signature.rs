//! Standard Webhooks signatures: HMAC-SHA256 of `<id>.<timestamp>.<raw body>`.

use base64::{
    Engine, alphabet,
    engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig},
};
use chrono::Utc;
use hmac::{Hmac, KeyInit, Mac};
use reqwest::RequestBuilder;
use sha2::Sha256;

const TOLERANCE_SECONDS: u64 = 300;

/// The padding of a secret is easily lost in pasting.
const BASE64: GeneralPurpose = GeneralPurpose::new(
    &alphabet::STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

#[derive(Clone)]
pub struct Secret(Hmac<Sha256>);

/// The three `webhook-*` headers.
pub struct Headers<'a> {
    pub id: &'a str,
    pub timestamp: &'a str,
    pub signature: &'a str,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Forgery {
    #[error("the webhook-id, webhook-timestamp and webhook-signature headers are required")]
    Unsigned,
    #[error("webhook-timestamp is not within {TOLERANCE_SECONDS} seconds of now")]
    Stale,
    #[error("the signature matches no configured secret")]
    Mismatch,
}

impl Secret {
    pub fn parse(text: &str) -> Option<Self> {
        let key = BASE64.decode(text.strip_prefix("whsec_")?).ok().filter(|key| !key.is_empty())?;
        Hmac::new_from_slice(&key).ok().map(Self)
    }

    /// The value for `webhook-signature`.
    fn sign(&self, id: &str, timestamp: &str, body: &[u8]) -> String {
        format!("v1,{}", BASE64.encode(self.mac(id, timestamp, body).finalize().into_bytes()))
    }

    pub fn same_as(&self, other: &Self) -> bool {
        self.sign("", "", b"") == other.sign("", "", b"")
    }

    fn mac(&self, id: &str, timestamp: &str, body: &[u8]) -> Hmac<Sha256> {
        [id.as_bytes(), b".", timestamp.as_bytes(), b".", body].into_iter().fold(self.0.clone(), Mac::chain_update)
    }
}

/// Gives a request this JSON body, signed as of now by each secret.
pub fn signed(request: RequestBuilder, secrets: &[Secret], id: &str, body: String) -> RequestBuilder {
    let now = Utc::now().timestamp().to_string();
    let signatures = Vec::from_iter(secrets.iter().map(|secret| secret.sign(id, &now, body.as_bytes())));
    request
        .header("content-type", "application/json")
        .header("webhook-id", id)
        .header("webhook-timestamp", now)
        .header("webhook-signature", signatures.join(" "))
        .body(body)
}

/// One signature that matches one secret is enough: both come in twos during a rotation.
pub fn verify(secrets: &[Secret], headers: &Headers, body: &[u8], now: i64) -> Result<(), Forgery> {
    if [headers.id, headers.timestamp, headers.signature].contains(&"") {
        return Err(Forgery::Unsigned);
    }
    if !headers.timestamp.parse().is_ok_and(|sent: i64| sent.abs_diff(now) <= TOLERANCE_SECONDS) {
        return Err(Forgery::Stale);
    }
    let offered = || headers.signature.split(' ').filter_map(|part| BASE64.decode(part.strip_prefix("v1,")?).ok());
    let matches = |secret: &Secret| {
        let expected = secret.mac(headers.id, headers.timestamp, body);
        offered().any(|signature| expected.clone().verify_slice(&signature).is_ok())
    };
    if secrets.iter().any(matches) { Ok(()) } else { Err(Forgery::Mismatch) }
}

#[cfg(test)]
mod tests {
    use super::*;

    // The test vector of the Standard Webhooks specification.
    const SECRET: &str = "whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw";
    const ID: &str = "msg_p5jXN8AQM9LWM0D4loKWxJek";
    const SENT: i64 = 1614265330;
    const BODY: &[u8] = br#"{"test": 2432232314}"#;
    const SIGNATURE: &str = "v1,g0hM9SsE+OTPJTGt/tmIKtSyZlE3uFJELVlNIOLJ1OE=";

    fn check(timestamp: &str, signature: &str, body: &[u8], now: i64) -> Result<(), Forgery> {
        let secrets = ["whsec_b3RoZXI", SECRET].map(|text| Secret::parse(text).unwrap());
        verify(&secrets, &Headers { id: ID, timestamp, signature }, body, now)
    }

    #[test]
    fn the_standard_vector_signs_and_verifies() {
        assert_eq!(Secret::parse(SECRET).unwrap().sign(ID, "1614265330", BODY), SIGNATURE);
        assert_eq!(check("1614265330", &format!("v2,x v1,!! v1,AAAA {SIGNATURE}"), BODY, SENT), Ok(()));
    }

    #[test]
    fn five_minutes_either_way_is_the_limit() {
        for (offset, expected) in
            [(300, Ok(())), (-300, Ok(())), (301, Err(Forgery::Stale)), (-301, Err(Forgery::Stale))]
        {
            assert_eq!(check("1614265330", SIGNATURE, BODY, SENT + offset), expected);
        }
        assert_eq!(check(&i64::MIN.to_string(), SIGNATURE, BODY, SENT), Err(Forgery::Stale));
    }

    #[test]
    fn any_change_breaks_the_signature() {
        assert_eq!(check("1614265330", SIGNATURE, br#"{"test":2432232314}"#, SENT), Err(Forgery::Mismatch));
        assert_eq!(check("1614265331", SIGNATURE, BODY, SENT), Err(Forgery::Mismatch));
        assert_eq!(check("1614265330", "v1,", BODY, SENT), Err(Forgery::Mismatch));
        assert_eq!(check("1614265330", "", BODY, SENT), Err(Forgery::Unsigned));
    }
}
