//! Cached rows, and how they are told to be outdated.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicU64, Ordering};

use tower_keycloak_core::Identity;

use crate::account::Account;
use crate::state::SyncState;

pub(crate) struct Cached {
    pub(crate) account: Account,
    pub(crate) state: SyncState,
    /// The count of writes when its load began.
    pub(crate) writes: u64,
}

/// Counts this replica's writes to each account, so that a cached row can be told to be older.
/// Removing its entry would miss a load that is under way.
///
/// Accounts share counters, which bounds the memory and at worst costs a needless query.
pub(crate) struct Writes {
    counters: Box<[AtomicU64]>,
    hasher: RandomState,
}

impl Default for Writes {
    fn default() -> Self {
        Self {
            counters: (0..4096).map(|_| AtomicU64::new(0)).collect(),
            hasher: RandomState::new(),
        }
    }
}

impl Writes {
    pub(crate) fn note(&self, user: &Identity) {
        self.counter(user).fetch_add(1, Ordering::SeqCst);
    }

    pub(crate) fn so_far(&self, user: &Identity) -> u64 {
        self.counter(user).load(Ordering::SeqCst)
    }

    fn counter(&self, user: &Identity) -> &AtomicU64 {
        &self.counters[self.hasher.hash_one(user) as usize % self.counters.len()]
    }
}
