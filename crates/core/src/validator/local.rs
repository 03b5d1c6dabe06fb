//! Validation by signature.

use super::Parts;
use super::cache::{TokenCache, fingerprint};
use crate::jose::{Claims, Jws};
use crate::{Principal, Refusal};

pub(super) struct Local {
    cache: TokenCache,
}

impl Local {
    pub(super) fn new(cache_bytes: u64) -> Self {
        Self {
            cache: TokenCache::new(cache_bytes),
        }
    }

    /// `None` if the token's key is unknown.
    pub(super) fn validate_now(
        &self,
        parts: &Parts,
        jws: &Jws<'_>,
    ) -> Result<Option<Principal>, Refusal> {
        let fingerprint = fingerprint(jws.encoded_signature);
        if let Some(principal) = self.cache.get(&fingerprint, jws) {
            parts.rules.check_expiry(principal.expiry())?;
            return Ok(Some(principal));
        }

        parts.keys.keep_refreshing();
        let payload = jws.payload()?;
        let claims = Claims::parse(&payload)?;
        parts.rules.screen(&claims)?;
        let Some(key) = parts.keys.signer_now(jws)? else {
            return Ok(None);
        };
        let principal = parts.rules.admit(&claims)?;
        self.cache.insert(fingerprint, jws, key, principal.clone());
        Ok(Some(principal))
    }

    pub(super) async fn validate(
        &self,
        parts: &Parts,
        jws: &Jws<'_>,
    ) -> Result<Principal, Refusal> {
        loop {
            if let Some(principal) = self.validate_now(parts, jws)? {
                return Ok(principal);
            }
            // Fails unless the key is known by the time it returns.
            parts.keys.signer(jws).await?;
        }
    }
}
