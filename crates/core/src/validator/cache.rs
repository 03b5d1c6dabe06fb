//! Tokens whose signature has been verified.
//!
//! The key is the SHA-256 of the signature, and a hit compares the signed bytes. That hashes a
//! quarter of the token, and keeps nothing from which a token could be put back together.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use aws_lc_rs::digest::{SHA256, digest};
use quick_cache::Weighter;
use quick_cache::sync::Cache;

use crate::jose::{Jws, Key};
use crate::{Principal, Refusal};

const TYPICAL_ENTRY_BYTES: u64 = 3 * 1024;
/// The cache's slot and index, its memory of evicted keys, and the allocator's headers.
const OVERHEAD_BYTES: usize = 384;
/// A refusal's box and its detail.
const REFUSAL_BYTES: usize = 640;

pub(super) type Fingerprint = [u8; 32];
pub(super) type Verdict = Result<Principal, Refusal>;

pub(super) fn fingerprint(bytes: &[u8]) -> Fingerprint {
    let mut fingerprint = Fingerprint::default();
    fingerprint.copy_from_slice(digest(&SHA256, bytes).as_ref());
    fingerprint
}

/// What a verdict costs to keep, in any cache.
pub(super) fn weight(verdict: &Verdict) -> usize {
    OVERHEAD_BYTES + verdict.as_ref().map_or(REFUSAL_BYTES, Principal::heap_size)
}

pub(super) struct TokenCache(Cache<Fingerprint, Arc<Verified>, ByMemory>);

pub(super) struct Verified {
    signed: Box<[u8]>,
    pub(super) key: Arc<Key>,
    /// From the token's claims, or from Keycloak's latest answer.
    pub(super) verdict: Verdict,
    pub(super) is_being_confirmed: AtomicBool,
}

#[derive(Clone)]
struct ByMemory;

impl Weighter<Fingerprint, Arc<Verified>> for ByMemory {
    fn weight(&self, _: &Fingerprint, entry: &Arc<Verified>) -> u64 {
        (size_of::<Verified>() + entry.signed.len() + weight(&entry.verdict)) as u64
    }
}

impl TokenCache {
    pub(super) fn new(bytes: u64) -> Self {
        let entries = usize::try_from(bytes / TYPICAL_ENTRY_BYTES).unwrap_or(usize::MAX);
        Self(Cache::with_weighter(entries.max(1), bytes, ByMemory))
    }

    /// The entry, unless the realm has dropped its key. The caller checks its expiry.
    pub(super) fn get(&self, fingerprint: &Fingerprint, jws: &Jws<'_>) -> Option<Arc<Verified>> {
        self.0
            .get(fingerprint)
            .filter(|entry| *entry.signed == *jws.signed && !entry.key.is_retired())
    }

    pub(super) fn insert(
        &self,
        fingerprint: Fingerprint,
        jws: &Jws<'_>,
        key: Arc<Key>,
        verdict: Verdict,
    ) {
        let entry = Verified {
            signed: jws.signed.into(),
            key,
            verdict,
            is_being_confirmed: AtomicBool::new(false),
        };
        self.0.insert(fingerprint, Arc::new(entry));
    }
}
