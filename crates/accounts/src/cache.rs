//! Cached accounts, and the write counters that show when one is out of date.

use std::hash::{BuildHasher, RandomState};
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use tower_keycloak_core::Identity;

use crate::account::Account;
use crate::state::SyncState;

pub(crate) struct Cached {
    pub(crate) account: Account,
    pub(crate) state: SyncState,
    /// The account's write counter when its load began.
    pub(crate) writes: u64,
}

/// A request's account, which is copied only for a caller that needs one of its own.
#[derive(Clone)]
pub(crate) enum Resolved {
    Cached(Arc<Cached>),
    Changed(Box<Account>),
}

impl Resolved {
    pub(crate) fn into_account(self) -> Account {
        match self {
            Self::Cached(cached) => cached.account.clone(),
            Self::Changed(account) => *account,
        }
    }
}

impl From<Account> for Resolved {
    fn from(account: Account) -> Self {
        Self::Changed(Box::new(account))
    }
}

impl Deref for Resolved {
    type Target = Account;

    fn deref(&self) -> &Account {
        match self {
            Self::Cached(cached) => &cached.account,
            Self::Changed(account) => account,
        }
    }
}

/// Counts this replica's writes to each account, so that an older cached copy is not used. Removing
/// the cache entry instead would miss a load that is under way.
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
        // The issuer is long, and nearly always the same.
        &self.counters[self.hasher.hash_one(&user.subject) as usize % self.counters.len()]
    }
}
