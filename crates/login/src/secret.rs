//! Random secrets, the values derived from them, and encryption under them.

use std::fmt;

use aws_lc_rs::aead::{AES_256_GCM, Aad, NONCE_LEN, Nonce, RandomizedNonceKey};
use aws_lc_rs::{constant_time, hmac};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use tower_keycloak_core::{Cause, Refusal};

/// The first byte of everything sealed: AES-256-GCM, then the nonce, then the ciphertext.
const FORMAT_1: u8 = 1;

/// Text with enough entropy to derive keys from.
#[derive(Clone)]
pub(crate) struct Secret(String);

impl Secret {
    pub(crate) fn random() -> Result<Self, Refusal> {
        let mut bytes = [0; 32];
        aws_lc_rs::rand::fill(&mut bytes).map_err(|_| failure("the system gave no randomness"))?;
        Ok(Self(encode(bytes)))
    }

    /// Accepts only text that [`random`](Self::random) could have made.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        (decode(text)?.len() == 32).then(|| Self(text.into()))
    }

    pub(crate) fn configured(text: &str) -> Self {
        Self(text.into())
    }

    pub(crate) fn expose(&self) -> &str {
        &self.0
    }

    /// A value for one purpose, which tells nothing of the secret or of the other values.
    pub(crate) fn derive(&self, purpose: &str) -> String {
        encode(self.tag(purpose))
    }

    pub(crate) fn seal(&self, mut plain: Vec<u8>) -> Result<Vec<u8>, Refusal> {
        let nonce = self.cipher().and_then(|key| {
            key.seal_in_place_append_tag(Aad::from([FORMAT_1]), &mut plain)
                .ok()
        });
        let nonce = nonce.ok_or_else(|| failure("a session could not be encrypted"))?;
        Ok([&[FORMAT_1][..], nonce.as_ref(), &plain].concat())
    }

    pub(crate) fn open(&self, sealed: &[u8]) -> Option<Vec<u8>> {
        let (nonce, ciphertext) = sealed
            .strip_prefix(&[FORMAT_1])?
            .split_first_chunk::<NONCE_LEN>()?;
        let mut buffer = ciphertext.to_vec();
        let plain =
            self.cipher()?
                .open_in_place(Nonce::from(nonce), Aad::from([FORMAT_1]), &mut buffer);
        Some(plain.ok()?.to_vec())
    }

    fn cipher(&self) -> Option<RandomizedNonceKey> {
        RandomizedNonceKey::new(&AES_256_GCM, self.tag("encryption").as_ref()).ok()
    }

    fn tag(&self, purpose: &str) -> hmac::Tag {
        hmac::sign(
            &hmac::Key::new(hmac::HMAC_SHA256, self.0.as_bytes()),
            purpose.as_bytes(),
        )
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret")
    }
}

pub(crate) fn same_secret(a: &[u8], b: &[u8]) -> bool {
    constant_time::verify_slices_are_equal(a, b).is_ok()
}

pub(crate) fn encode(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

pub(crate) fn decode(text: &str) -> Option<Vec<u8>> {
    URL_SAFE_NO_PAD.decode(text).ok()
}

fn failure(detail: &str) -> Refusal {
    Refusal::new(Cause::Unavailable).with_detail(detail)
}
