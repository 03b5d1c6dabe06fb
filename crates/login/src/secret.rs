//! Random secrets, the values derived from them, and encryption under them.

use std::fmt;
use std::sync::LazyLock;

use aws_lc_rs::aead::{AES_256_GCM, Aad, NONCE_LEN, Nonce, RandomizedNonceKey};
use aws_lc_rs::{constant_time, hmac};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use tower_keycloak_core::{Cause, Refusal};

/// The first byte of everything sealed: AES-256-GCM, then the nonce, then the ciphertext.
const FORMAT_1: u8 = 1;

// A session in cookies is some 4 KB, which vector instructions decode several times as fast.
cfg_select! {
    any(target_arch = "x86_64", all(target_arch = "aarch64", target_feature = "neon")) => {
        use base64::engine::{Simd, general_purpose::NO_PAD};
        static DECODER: LazyLock<Simd> = LazyLock::new(|| Simd::url_safe(NO_PAD));
    }
    _ => {
        static DECODER: LazyLock<base64::engine::GeneralPurpose> = LazyLock::new(|| URL_SAFE_NO_PAD);
    }
}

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
        let length = URL_SAFE_NO_PAD.decode_slice(text, &mut [0; 33]).ok()?;
        (length == 32).then(|| Self(text.into()))
    }

    pub(crate) fn configured(text: &str) -> Self {
        Self(text.into())
    }

    pub(crate) fn expose(&self) -> &str {
        &self.0
    }

    /// A value for one purpose, which tells nothing of the secret or of the other values.
    pub(crate) fn derive(&self, purpose: &str) -> String {
        encode(hmac::sign(&self.key(), purpose.as_bytes()))
    }

    pub(crate) fn cipher(&self) -> Result<Cipher, Refusal> {
        Cipher::derived_from(&self.key())
    }

    /// Returns both [`derive`](Self::derive) and [`cipher`](Self::cipher), with one HMAC key.
    pub(crate) fn derive_with_cipher(&self, purpose: &str) -> Result<(String, Cipher), Refusal> {
        let key = self.key();
        let derived = encode(hmac::sign(&key, purpose.as_bytes()));
        Ok((derived, Cipher::derived_from(&key)?))
    }

    fn key(&self) -> hmac::Key {
        hmac::Key::new(hmac::HMAC_SHA256, self.0.as_bytes())
    }
}

/// Encrypts and decrypts under the key that is derived from a [`Secret`].
pub(crate) struct Cipher(RandomizedNonceKey);

impl Cipher {
    fn derived_from(secret: &hmac::Key) -> Result<Self, Refusal> {
        let key = RandomizedNonceKey::new(&AES_256_GCM, hmac::sign(secret, b"encryption").as_ref());
        key.map(Self)
            .map_err(|_| failure("a session's key could not be made"))
    }

    pub(crate) fn seal(&self, mut plain: Vec<u8>) -> Result<Vec<u8>, Refusal> {
        let nonce = (self.0).seal_in_place_append_tag(Aad::from([FORMAT_1]), &mut plain);
        let nonce = nonce.map_err(|_| failure("a session could not be encrypted"))?;
        Ok([&[FORMAT_1][..], nonce.as_ref(), &plain].concat())
    }

    /// Decrypts in place, so `sealed` is of no more use, even after a failure.
    pub(crate) fn open<'s>(&self, sealed: &'s mut [u8]) -> Option<&'s [u8]> {
        let [FORMAT_1, rest @ ..] = sealed else {
            return None;
        };
        let (nonce, ciphertext) = rest.split_first_chunk_mut::<NONCE_LEN>()?;
        let plain = (self.0).open_in_place(Nonce::from(&*nonce), Aad::from([FORMAT_1]), ciphertext);
        Some(plain.ok()?)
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
    DECODER.decode(text).ok()
}

fn failure(detail: &str) -> Refusal {
    Refusal::new(Cause::Unavailable).with_detail(detail)
}
