//! Tokens that the application signed with a secret of its own. No realm's token is read this way.

use aws_lc_rs::hmac;

use super::Jws;
use crate::{Cause, Refusal};

/// Whether the header says HS256.
pub fn is_hs256(token: &[u8]) -> bool {
    Jws::split(token)
        .and_then(|jws| jws.is_hs256())
        .unwrap_or(false)
}

/// The payload, if `key` signed it.
pub fn hs256_payload(token: &[u8], key: &hmac::Key) -> Result<String, Refusal> {
    let jws = Jws::split(token)?;
    if !jws.is_hs256()? {
        return Err(Cause::WrongAlgorithm.because("a legacy token must be HS256"));
    }
    hmac::verify(key, jws.signed, &jws.signature()?)
        .map_err(|_| Cause::BadSignature.because("the legacy secret did not sign this token"))?;
    jws.payload()
}
