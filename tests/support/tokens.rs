//! Keys and tokens like those of Supabase Auth.

use aws_lc_rs::{
    rand::SystemRandom,
    rsa,
    signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair, RSA_PKCS1_SHA256},
};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use serde_json::{Value, json};

use super::stack::postgrest::sign_token;

pub const JWT_SECRET: &str = "the-tests-own-secret-of-over-32-characters";
pub const SECRET_KEY: &str = "sb_secret_test";

pub fn hs256(claims: &Value) -> String {
    sign_token(JWT_SECRET, claims).unwrap()
}

/// The legacy API key of a role.
pub fn api_key(role: &str) -> String {
    hs256(&json!({"iss": "supabase", "role": role, "exp": 4_000_000_000_u64}))
}

pub fn unsigned(header: &Value, claims: &Value) -> String {
    format!("{}.{}", URL_SAFE_NO_PAD.encode(header.to_string()), URL_SAFE_NO_PAD.encode(claims.to_string()))
}

pub struct SigningKey {
    id: String,
    pair: Pair,
}

enum Pair {
    Es256(EcdsaKeyPair),
    Rs256(rsa::KeyPair),
}

impl SigningKey {
    pub fn es256(id: &str) -> Self {
        Self { id: id.into(), pair: Pair::Es256(EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).unwrap()) }
    }

    pub fn rs256(id: &str) -> Self {
        Self { id: id.into(), pair: Pair::Rs256(rsa::KeyPair::generate(rsa::KeySize::Rsa2048).unwrap()) }
    }

    pub fn jwk(&self) -> Value {
        let text = |bytes: &[u8]| URL_SAFE_NO_PAD.encode(bytes);
        match &self.pair {
            Pair::Es256(pair) => {
                let (x, y) = pair.public_key().as_ref()[1..].split_at(32);
                json!({"kid": self.id, "kty": "EC", "alg": "ES256", "crv": "P-256", "x": text(x), "y": text(y)})
            }
            Pair::Rs256(pair) => {
                let rsa::PublicKeyComponents::<Vec<u8>> { n, e } = pair.public_key().into();
                json!({"kid": self.id, "kty": "RSA", "alg": "RS256", "n": text(&n), "e": text(&e)})
            }
        }
    }

    pub fn sign(&self, claims: &Value) -> String {
        let message = unsigned(&json!({"typ": "JWT", "kid": self.id, "alg": self.jwk()["alg"]}), claims);
        let signature = match &self.pair {
            Pair::Es256(pair) => pair.sign(&SystemRandom::new(), message.as_bytes()).unwrap().as_ref().to_vec(),
            Pair::Rs256(pair) => {
                let mut signature = vec![0; pair.public_modulus_len()];
                pair.sign(&RSA_PKCS1_SHA256, &SystemRandom::new(), message.as_bytes(), &mut signature).unwrap();
                signature
            }
        };
        format!("{message}.{}", URL_SAFE_NO_PAD.encode(signature))
    }
}
