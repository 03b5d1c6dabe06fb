//! Tokens whose signature has been verified.
//!
//! The key comes from the SHA-256 of the signature, and a hit compares the signed bytes. That hashes a
//! quarter of the token, and keeps nothing from which a token could be put back together.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use aws_lc_rs::digest::{SHA256, digest};
use quick_cache::Weighter;
use quick_cache::sync::Cache;

use crate::jose::{Jws, Key};
use crate::principal::{Asked, SealKey};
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
    tokens: Cache<Fingerprint, Arc<Verified>, ByMemory>,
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

pub(super) struct Verified {
    pub(super) signed: Arc<[u8]>,
    pub(super) owner: Owner,
    /// From then on, Keycloak is asked again: in hybrid mode, and after a refusal that may not last.
    pub(super) fresh_until: Duration,
    pub(super) key: Arc<Key>,
    /// From the token's claims, or from Keycloak's latest answer.
    pub(super) result: Validated,
    /// The token's own principal if it is refused, so that a later event can trigger a new check.
    pub(super) refused: Option<Principal>,
    /// When the latest call that Keycloak answered began, or zero.
    pub(super) asked: Asked,
    pub(super) is_being_confirmed: AtomicBool,
}

impl Verified {
    /// Whose token it is, refused or not.
    pub(super) fn principal(&self) -> Option<&Principal> {
        self.result.as_ref().ok().or(self.refused.as_ref())
    }
}

#[derive(Clone)]
struct ByMemory;

impl Weighter<Fingerprint, Arc<Verified>> for ByMemory {
    fn weight(&self, _: &Fingerprint, entry: &Arc<Verified>) -> u64 {
        let refused = entry.refused.as_ref().map_or(0, Principal::heap_size);
        (size_of::<Verified>() + entry.signed.len() + weight(&entry.result) + refused) as u64
    }
}

impl Caches {
    pub(super) fn new(bytes: u64) -> Self {
        Self {
            tokens: Cache::with_weighter(usual_count(bytes), bytes, ByMemory),
            calls: SharedCalls::new(),
        }
    }

    /// The entry, unless its key or its tenant is gone. The caller checks its owner and expiry.
    pub(super) fn get(&self, fingerprint: &Fingerprint, jws: &Jws<'_>) -> Option<Arc<Verified>> {
        // The flags come first, so that their cache misses overlap with the long comparison.
        self.tokens.get(fingerprint).filter(|entry| {
            !entry.result.as_ref().is_ok_and(Principal::is_withdrawn)
                && !entry.key.is_retired()
                && *entry.signed == *jws.signed
        })
    }

    /// Returns the principal of a cached token that its validator would accept with no further
    /// check.
    pub(super) fn passes_now(&self, token: &[u8]) -> Option<Principal> {
        let jws = Jws::split(token).ok()?;
        let (fingerprint, seal_key) = fingerprint(jws.encoded_signature);
        let entry = self.get(&fingerprint, &jws)?;
        let principal = entry.result.as_ref().ok()?;
        let now = principal.now();
        (now < entry.fresh_until && matches!(principal.pending_check(now), Ok(None)))
            .then(|| principal.clone().for_holder(seal_key))
    }

    pub(super) fn insert(&self, fingerprint: Fingerprint, entry: Arc<Verified>) {
        self.tokens.insert(fingerprint, entry);
    }
}
