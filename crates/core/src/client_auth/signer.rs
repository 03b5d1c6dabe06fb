//! Signs the JWT with which a client authenticates (RFC 7523, section 3).

use std::time::Duration;

use aws_lc_rs::error::Unspecified;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{self, EcdsaKeyPair, Ed25519KeyPair, RsaEncoding, RsaKeyPair};
use aws_lc_rs::{hmac, rand};
use rustls_pki_types::PrivateKeyDer;
use rustls_pki_types::pem::PemObject;
use secrecy::{ExposeSecret, SecretString};
use serde::Serialize;

use crate::jose::encode_base64url;
use crate::refusal::Excerpt;

/// The longest lifetime that Keycloak allows an assertion by default.
const LIFETIME: Duration = Duration::from_secs(60);

pub(super) enum PrivateKey {
    Rsa(RsaKeyPair),
    /// With the one algorithm that its curve has.
    Ec(EcdsaKeyPair, &'static str),
    Ed25519(Ed25519KeyPair),
}

pub(super) struct Assertion<'a> {
    pub(super) client_id: &'a str,
    pub(super) audience: &'a str,
    pub(super) now: Duration,
    /// `None` takes the key's usual one.
    pub(super) algorithm: Option<&'a str>,
    pub(super) key_id: Option<&'a str>,
}

#[derive(Serialize)]
struct Header<'a> {
    alg: &'a str,
    typ: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    kid: Option<&'a str>,
}

#[derive(Serialize)]
struct Claims<'a> {
    iss: &'a str,
    sub: &'a str,
    aud: &'a str,
    jti: String,
    iat: u64,
    exp: u64,
}

impl PrivateKey {
    pub(super) fn from_pem(text: &str) -> Result<Self, &'static str> {
        let key = PrivateKeyDer::from_pem_slice(text.as_bytes()).ok();
        let key = key.filter(|_| !text.contains("ENCRYPTED"));
        let key = key.ok_or("has no private key in PEM without a passphrase")?;
        let der = key.secret_der();
        let curves = [
            (&signature::ECDSA_P256_SHA256_FIXED_SIGNING, "ES256"),
            (&signature::ECDSA_P384_SHA384_FIXED_SIGNING, "ES384"),
            (&signature::ECDSA_P521_SHA512_FIXED_SIGNING, "ES512"),
        ];
        let on_curve = |(curve, name)| {
            Some(Self::Ec(
                EcdsaKeyPair::from_private_key_der(curve, der).ok()?,
                name,
            ))
        };
        let rsa = RsaKeyPair::from_pkcs8(der).or_else(|_| RsaKeyPair::from_der(der));
        (rsa.ok().map(Self::Rsa))
            .or_else(|| curves.into_iter().find_map(on_curve))
            .or_else(|| Ed25519KeyPair::from_pkcs8(der).ok().map(Self::Ed25519))
            .ok_or("has a key that is not RSA of 2048 bits or more, P-256, P-384, P-521 or Ed25519")
    }
}

impl Assertion<'_> {
    pub(super) fn signed_with_secret(&self, secret: &SecretString) -> Result<String, String> {
        let (name, algorithm) = self.choose(&[
            ("HS256", hmac::HMAC_SHA256),
            ("HS384", hmac::HMAC_SHA384),
            ("HS512", hmac::HMAC_SHA512),
        ])?;
        let key = hmac::Key::new(algorithm, secret.expose_secret().as_bytes());
        self.signed(name, |text| Ok(hmac::sign(&key, text).as_ref().into()))
    }

    pub(super) fn signed_with_key(&self, key: &PrivateKey) -> Result<String, String> {
        let random = SystemRandom::new();
        match key {
            PrivateKey::Rsa(pair) => {
                let (name, padding) = self.choose::<&'static dyn RsaEncoding>(&[
                    ("RS256", &signature::RSA_PKCS1_SHA256),
                    ("RS384", &signature::RSA_PKCS1_SHA384),
                    ("RS512", &signature::RSA_PKCS1_SHA512),
                    ("PS256", &signature::RSA_PSS_SHA256),
                    ("PS384", &signature::RSA_PSS_SHA384),
                    ("PS512", &signature::RSA_PSS_SHA512),
                ])?;
                self.signed(name, |text| {
                    let mut signature = vec![0; pair.public_modulus_len()];
                    pair.sign(padding, &random, text, &mut signature)?;
                    Ok(signature)
                })
            }
            PrivateKey::Ec(pair, name) => {
                let (name, ()) = self.choose(&[(*name, ())])?;
                self.signed(name, |text| Ok(pair.sign(&random, text)?.as_ref().into()))
            }
            PrivateKey::Ed25519(pair) => {
                let (name, ()) = self.choose(&[("EdDSA", ())])?;
                self.signed(name, |text| Ok(pair.sign(text).as_ref().into()))
            }
        }
    }

    /// The configured algorithm, or else the first.
    fn choose<T: Copy>(&self, possible: &[(&'static str, T)]) -> Result<(&'static str, T), String> {
        let is_meant = |name: &str| {
            self.algorithm
                .is_none_or(|own| own.eq_ignore_ascii_case(name))
        };
        let found = possible.iter().find(|(name, _)| is_meant(name));
        found.copied().ok_or_else(|| {
            let names: Vec<_> = possible.iter().map(|(name, _)| *name).collect();
            let wanted = Excerpt(self.algorithm.unwrap_or_default());
            format!(
                "the client's credential signs with {}, not {wanted}",
                names.join(", ")
            )
        })
    }

    fn signed(
        &self,
        algorithm: &str,
        sign: impl FnOnce(&[u8]) -> Result<Vec<u8>, Unspecified>,
    ) -> Result<String, String> {
        let make = || {
            let mut id = [0; 16];
            rand::fill(&mut id).ok()?;
            let header = Header {
                alg: algorithm,
                typ: "JWT",
                kid: self.key_id,
            };
            let claims = Claims {
                iss: self.client_id,
                sub: self.client_id,
                aud: self.audience,
                jti: encode_base64url(&id),
                iat: self.now.as_secs(),
                exp: (self.now + LIFETIME).as_secs(),
            };
            let header = encode_base64url(&serde_json::to_vec(&header).ok()?);
            let claims = encode_base64url(&serde_json::to_vec(&claims).ok()?);
            let text = format!("{header}.{claims}");
            let signature = encode_base64url(&sign(text.as_bytes()).ok()?);
            Some(format!("{text}.{signature}"))
        };
        make().ok_or_else(|| "the client's JWT could not be signed".into())
    }
}
