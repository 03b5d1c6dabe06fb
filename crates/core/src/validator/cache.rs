//! Tokens whose signature has been verified.
//!
//! The key comes from the SHA-256 of the signature, and a hit compares the signed bytes. That hashes a
//! quarter of the token, and keeps nothing from which a token could be put back together.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use aws_lc_rs::digest::{SHA256, digest};
use quick_cache::Weighter;

use super::shards::Shards;
use crate::jose::{Jws, Key};
use crate::principal::{Asked, SealKey, SignedBytes};
use crate::shared::SharedCalls;
use crate::{Principal, Refusal};

const TYPICAL_ENTRY_BYTES: u64 = 3 * 1024;
/// The cache's slot and index, its memory of evicted keys, and the allocator's headers.
const OVERHEAD_BYTES: usize = 384;
/// A refusal's box and its detail.
const REFUSAL_BYTES: usize = 640;

pub(super) type Fingerprint = [u8; 16];
pub(super) type Validated = Result<Principal, Refusal>;

/// Returns the halves of a SHA-256: one is the cache key, and the other is the seal key, which no
/// cache keeps.
#[inline]
pub(super) fn fingerprint(bytes: &[u8]) -> (Fingerprint, SealKey) {
    let mut halves = [Fingerprint::default(); 2];
    (halves.as_flattened_mut()).copy_from_slice(digest(&SHA256, bytes).as_ref());
    halves.into()
}

/// What a result costs to keep, in any cache.
pub(super) fn weight(result: &Validated) -> usize {
    OVERHEAD_BYTES + result.as_ref().map_or(REFUSAL_BYTES, Principal::heap_size)
}

/// About how many entries fit.
pub(super) fn usual_count(bytes: u64) -> usize {
    usize::try_from(bytes / TYPICAL_ENTRY_BYTES)
        .unwrap_or(usize::MAX)
        .max(1)
}

/// One validator's, or shared by all tenants so that one bound holds for all.
pub(super) struct Caches {
    tokens: Shards<Verified, ByMemory>,
    /// The introspections under way.
    pub(super) calls: SharedCalls<(Owner, Fingerprint), Result<Arc<Verified>, Refusal>>,
}

/// Tells apart the validators that share a cache.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Owner(u64);

impl Owner {
    pub(super) fn new() -> Self {
        static LAST: AtomicU64 = AtomicU64::new(0);
        Self(LAST.fetch_add(1, Ordering::Relaxed))
    }
}

/// A cache entry. It lies in the cache's own table, so what few tokens need is kept apart.
#[derive(Clone)]
pub(super) struct Verified {
    pub(super) signed: SignedBytes,
    pub(super) owner: Owner,
    /// From then on, Keycloak is asked again: in hybrid mode, and after a refusal that may not last.
    pub(super) fresh_until: Duration,
    pub(super) key: Arc<Key>,
    /// From the token's claims, or from Keycloak's latest answer.
    pub(super) result: Validated,
    /// `None` until Keycloak has answered about the token.
    pub(super) answered: Option<Arc<Answered>>,
}

pub(super) struct Answered {
    /// The token's own principal if it is refused, so that a later event can trigger a new check.
    pub(super) refused: Option<Principal>,
    /// When the latest call that Keycloak answered began.
    pub(super) asked: Asked,
    pub(super) is_being_confirmed: AtomicBool,
}

impl Verified {
    /// Whose token it is, refused or not.
    pub(super) fn principal(&self) -> Option<&Principal> {
        self.result.as_ref().ok().or(self.refused())
    }

    pub(super) fn refused(&self) -> Option<&Principal> {
        self.answered.as_ref()?.refused.as_ref()
    }

    /// When the latest call that Keycloak answered began, or zero.
    pub(super) fn asked(&self) -> Asked {
        (self.answered.as_ref()).map_or_else(Asked::default, |answered| answered.asked)
    }

    /// Whether it is this token's, and neither its key nor its tenant is gone.
    #[inline]
    fn holds_for(&self, jws: &Jws<'_>) -> bool {
        // The flags come first, so that their cache misses overlap with the long comparison.
        !self.result.as_ref().is_ok_and(Principal::is_withdrawn)
            && !self.key.is_retired()
            && self.signed.as_bytes() == jws.signed
    }
}

#[derive(Default)]
struct ByMemory;

impl Weighter<Fingerprint, Verified> for ByMemory {
    fn weight(&self, _: &Fingerprint, entry: &Verified) -> u64 {
        let answered = entry.answered.as_ref().map_or(0, |_| size_of::<Answered>());
        let refused = entry.refused().map_or(0, Principal::heap_size);
        (size_of::<Verified>()
            + entry.signed.as_bytes().len()
            + weight(&entry.result)
            + answered
            + refused) as u64
    }
}

impl Caches {
    pub(super) fn new(bytes: u64) -> Self {
        Self {
            tokens: Shards::new(bytes),
            calls: SharedCalls::new(),
        }
    }

    /// The entry, unless its key or its tenant is gone. The caller checks its owner and expiry.
    pub(super) fn get(&self, fingerprint: &Fingerprint, jws: &Jws<'_>) -> Option<Verified> {
        (self.tokens).read(fingerprint, |entry| {
            entry.holds_for(jws).then(|| entry.clone())
        })
    }

    /// Returns the principal of a cached token that its validator would accept with no further
    /// check. Nearly every request ends here, so this clones nothing but the principal.
    #[inline]
    pub(super) fn passing(
        &self,
        fingerprint: &Fingerprint,
        jws: &Jws<'_>,
        may_own: impl FnOnce(Owner) -> bool,
    ) -> Option<Principal> {
        let (principal, fresh_until) = self.tokens.read(fingerprint, |entry| {
            let principal = entry.result.as_ref().ok()?;
            (may_own(entry.owner) && entry.holds_for(jws))
                .then(|| (principal.clone(), entry.fresh_until))
        })?;
        let now = principal.now();
        (now < fresh_until && matches!(principal.pending_check(now), Ok(None))).then_some(principal)
    }

    /// Does the same for a token of any validator that shares this cache.
    pub(super) fn passes_now(&self, token: &[u8]) -> Option<Principal> {
        let jws = Jws::split(token).ok()?;
        let (fingerprint, seal_key) = fingerprint(jws.encoded_signature);
        Some(
            self.passing(&fingerprint, &jws, |_| true)?
                .for_holder(seal_key),
        )
    }

    pub(super) fn insert(&self, fingerprint: Fingerprint, entry: Verified) {
        self.tokens.insert(fingerprint, entry);
    }
}
