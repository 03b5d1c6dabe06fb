//! The parts of JOSE that verifying a token takes. No I/O.

mod algorithm;
mod claims;
mod hs256;
mod jwk;
mod jws;

use std::sync::LazyLock;

use base64::Engine;
use tower_keycloak_claims::ClaimSet;

pub use algorithm::{ALL_ALGORITHMS, Algorithm};
pub(crate) use claims::Claims;
pub use hs256::{hs256_payload, is_hs256};
pub(crate) use jwk::Key;
pub(crate) use jws::{Header, Jws};

/// Reads a token's claims with no check at all. Only for a token that came straight from Keycloak,
/// or for routing and diagnosis.
pub fn with_unverified_claims<T>(
    token: &[u8],
    read: impl FnOnce(&ClaimSet<'_>) -> Option<T>,
) -> Option<T> {
    let payload = Jws::split(token).ok()?.payload().ok()?;
    read(&ClaimSet::parse(&payload)?)
}

/// Whether it has the five parts of a JWE.
pub(crate) fn is_encrypted(token: &[u8]) -> bool {
    token.starts_with(b"ey") && memchr::memchr_iter(b'.', token).count() == 4
}

/// Deserialises a JSON object only. serde alone would also fill a struct from an array.
pub(crate) fn from_object<'a, T: serde::Deserialize<'a>>(json: &'a str) -> Option<T> {
    json.trim_start()
        .starts_with('{')
        .then(|| serde_json::from_str(json).ok())?
}

pub(crate) fn encode_base64url(bytes: &[u8]) -> String {
    base64::engine::general_purpose::URL_SAFE_NO_PAD.encode(bytes)
}

/// Decodes strictly: no padding and no spare bits, so a value has one spelling.
fn decode_base64url(encoded: &[u8]) -> Option<Vec<u8>> {
    #[cfg(any(
        target_arch = "x86_64",
        all(target_arch = "aarch64", target_feature = "neon")
    ))]
    static ENGINE: LazyLock<base64::engine::Simd> =
        LazyLock::new(|| base64::engine::Simd::url_safe(base64::engine::general_purpose::NO_PAD));
    #[cfg(not(any(
        target_arch = "x86_64",
        all(target_arch = "aarch64", target_feature = "neon")
    )))]
    static ENGINE: LazyLock<base64::engine::GeneralPurpose> =
        LazyLock::new(|| base64::engine::general_purpose::URL_SAFE_NO_PAD);

    ENGINE.decode(encoded).ok()
}

#[cfg(test)]
mod rfc7520;
#[cfg(test)]
mod tests;
