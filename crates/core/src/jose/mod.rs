//! The parts of JOSE that verifying a token takes. No I/O.

mod algorithm;
mod base64url;
mod claims;
mod hs256;
mod jwk;
mod jws;

use tower_keycloak_claims::ClaimSet;

pub use algorithm::{ALL_ALGORITHMS, Algorithm};
use base64url::decode_base64url;
pub(crate) use base64url::{Buffer, encode_base64url};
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

#[cfg(test)]
mod rfc7520;
#[cfg(test)]
mod tests;
