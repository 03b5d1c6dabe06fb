//! Tokens whose signature has been verified.
//!
//! The key is the SHA-256 of the signature, and a hit compares the signed bytes. That hashes a
//! quarter of the token, and keeps nothing from which a token could be put back together.

use std::sync::Arc;

use aws_lc_rs::digest::{SHA256, digest};
use quick_cache::Weighter;
use quick_cache::sync::Cache;

use crate::Principal;
use crate::jose::{Jws, Key};

const TYPICAL_ENTRY_BYTES: u64 = 3 * 1024;
/// The cache's slot and index, its memory of evicted keys, and the allocator's headers.
const OVERHEAD_BYTES: usize = 384;

pub(super) type Fingerprint = [u8; 32];

pub(super) fn fingerprint(bytes: &[u8]) -> Fingerprint {
    let mut fingerprint = Fingerprint::default();
    fingerprint.copy_from_slice(digest(&SHA256, bytes).as_ref());
    fingerprint
}

pub(super) struct TokenCache(Cache<Fingerprint, Arc<Verified>, ByMemory>);

struct Verified {
    signed: Box<[u8]>,
    key: Arc<Key>,
    principal: Principal,
}

#[derive(Clone)]
struct ByMemory;

impl Weighter<Fingerprint, Arc<Verified>> for ByMemory {
    fn weight(&self, _: &Fingerprint, entry: &Arc<Verified>) -> u64 {
        (OVERHEAD_BYTES + size_of::<Verified>() + entry.signed.len() + entry.principal.heap_size())
            as u64
    }
}

impl TokenCache {
    pub(super) fn new(bytes: u64) -> Self {
        let entries = usize::try_from(bytes / TYPICAL_ENTRY_BYTES).unwrap_or(usize::MAX);
        Self(Cache::with_weighter(entries.max(1), bytes, ByMemory))
    }

    /// The principal, unless the realm has dropped the key. The caller checks its expiry.
    pub(super) fn get(&self, fingerprint: &Fingerprint, jws: &Jws<'_>) -> Option<Principal> {
        let entry = self.0.get(fingerprint)?;
        (*entry.signed == *jws.signed && !entry.key.is_retired()).then(|| entry.principal.clone())
    }

    pub(super) fn insert(
        &self,
        fingerprint: Fingerprint,
        jws: &Jws<'_>,
        key: Arc<Key>,
        principal: Principal,
    ) {
        let signed = jws.signed.into();
        self.0.insert(
            fingerprint,
            Arc::new(Verified {
                signed,
                key,
                principal,
            }),
        );
    }
}
