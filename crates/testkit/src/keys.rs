//! Signing keys. Nothing here is shared with the code under test.

use std::sync::OnceLock;

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa::KeySize;
use aws_lc_rs::signature::{self as aws, EcdsaKeyPair, Ed25519KeyPair, KeyPair, RsaKeyPair};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Value, json};
use tower_keycloak_core::Algorithm;

use crate::model::new_id;

pub(crate) struct SigningKey {
    pub(crate) id: String,
    pub(crate) algorithm: Algorithm,
    /// Made at first use: an RSA key takes far longer than starting the server.
    pair: OnceLock<Pair>,
}

enum Pair {
    Rsa(
        RsaKeyPair,
        &'static dyn aws::RsaEncoding,
        &'static aws::RsaParameters,
    ),
    Ecdsa(
        EcdsaKeyPair,
        &'static str,
        &'static aws::EcdsaVerificationAlgorithm,
    ),
    Ed25519(Ed25519KeyPair),
}

pub(crate) fn encode(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

pub(crate) fn decode(text: &str) -> Option<Vec<u8>> {
    URL_SAFE_NO_PAD.decode(text).ok()
}

impl SigningKey {
    pub(crate) fn new(algorithm: Algorithm) -> Self {
        Self {
            id: encode(&new_id()[..32]),
            algorithm,
            pair: OnceLock::new(),
        }
    }

    pub(crate) fn sign(&self, message: &[u8]) -> Vec<u8> {
        let random = SystemRandom::new();
        let signature = match self.pair() {
            Pair::Rsa(pair, padding, _) => {
                let mut signature = vec![0; pair.public_modulus_len()];
                pair.sign(*padding, &random, message, &mut signature)
                    .map(|()| signature)
            }
            Pair::Ecdsa(pair, ..) => pair.sign(&random, message).map(|s| s.as_ref().to_vec()),
            Pair::Ed25519(pair) => Ok(pair.sign(message).as_ref().to_vec()),
        };
        signature.expect("a generated key can sign")
    }

    pub(crate) fn made(&self, message: &[u8], signature: &[u8]) -> bool {
        let (algorithm, public): (&dyn aws::VerificationAlgorithm, &[u8]) = match self.pair() {
            Pair::Rsa(pair, _, algorithm) => (*algorithm, pair.public_key().as_ref()),
            Pair::Ecdsa(pair, _, algorithm) => (*algorithm, pair.public_key().as_ref()),
            Pair::Ed25519(pair) => (&aws::ED25519, pair.public_key().as_ref()),
        };
        aws::UnparsedPublicKey::new(algorithm, public)
            .verify(message, signature)
            .is_ok()
    }

    pub(crate) fn jwk(&self) -> Value {
        let mut jwk = match self.pair() {
            Pair::Rsa(pair, ..) => {
                let public = aws::RsaPublicKeyComponents::<Vec<u8>>::from(pair.public_key());
                json!({"kty": "RSA", "n": encode(public.n), "e": encode(public.e)})
            }
            Pair::Ecdsa(pair, curve, _) => {
                let point = &pair.public_key().as_ref()[1..];
                let (x, y) = point.split_at(point.len() / 2);
                json!({"kty": "EC", "crv": curve, "x": encode(x), "y": encode(y)})
            }
            Pair::Ed25519(pair) => {
                json!({"kty": "OKP", "crv": "Ed25519", "x": encode(pair.public_key())})
            }
        };
        jwk["kid"] = json!(self.id);
        jwk["alg"] = json!(self.algorithm.to_string());
        jwk["use"] = json!("sig");
        jwk
    }

    fn pair(&self) -> &Pair {
        self.pair.get_or_init(|| {
            let rsa = |padding, check| {
                RsaKeyPair::generate(KeySize::Rsa2048).map(|k| Pair::Rsa(k, padding, check))
            };
            let ecdsa = |sign, curve, check| {
                EcdsaKeyPair::generate(sign).map(|k| Pair::Ecdsa(k, curve, check))
            };
            let pair = match self.algorithm {
                Algorithm::Rs256 => rsa(&aws::RSA_PKCS1_SHA256, &aws::RSA_PKCS1_2048_8192_SHA256),
                Algorithm::Rs384 => rsa(&aws::RSA_PKCS1_SHA384, &aws::RSA_PKCS1_2048_8192_SHA384),
                Algorithm::Rs512 => rsa(&aws::RSA_PKCS1_SHA512, &aws::RSA_PKCS1_2048_8192_SHA512),
                Algorithm::Ps256 => rsa(&aws::RSA_PSS_SHA256, &aws::RSA_PSS_2048_8192_SHA256),
                Algorithm::Ps384 => rsa(&aws::RSA_PSS_SHA384, &aws::RSA_PSS_2048_8192_SHA384),
                Algorithm::Ps512 => rsa(&aws::RSA_PSS_SHA512, &aws::RSA_PSS_2048_8192_SHA512),
                Algorithm::Es256 => ecdsa(
                    &aws::ECDSA_P256_SHA256_FIXED_SIGNING,
                    "P-256",
                    &aws::ECDSA_P256_SHA256_FIXED,
                ),
                Algorithm::Es384 => ecdsa(
                    &aws::ECDSA_P384_SHA384_FIXED_SIGNING,
                    "P-384",
                    &aws::ECDSA_P384_SHA384_FIXED,
                ),
                Algorithm::Es512 => ecdsa(
                    &aws::ECDSA_P521_SHA512_FIXED_SIGNING,
                    "P-521",
                    &aws::ECDSA_P521_SHA512_FIXED,
                ),
                Algorithm::Ed25519 => Ed25519KeyPair::generate().map(Pair::Ed25519),
                other => panic!("the mock has no {other} keys"),
            };
            pair.expect("the system has randomness")
        })
    }
}

/// An algorithm as a realm's JSON names it.
pub(crate) mod by_name {
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};
    use tower_keycloak_core::Algorithm;
    use tower_keycloak_core::internal::ALL_ALGORITHMS;

    pub(crate) fn serialize<S: Serializer>(
        algorithm: &Algorithm,
        to: S,
    ) -> Result<S::Ok, S::Error> {
        to.collect_str(algorithm)
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Algorithm, D::Error> {
        let name = String::deserialize(from)?;
        let known = ALL_ALGORITHMS
            .iter()
            .find(|known| known.to_string() == name);
        known
            .copied()
            .ok_or_else(|| D::Error::custom(format!("the mock has no {name} keys")))
    }
}
