use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Duration;

use tokio::sync::OwnedMutexGuard;

use crate::Result;
use crate::refusals::overloaded;

pub(crate) const LONGEST_WAIT: Duration = Duration::from_secs(15);

type Lock = tokio::sync::Mutex<()>;
pub(crate) type KeyGuard = OwnedMutexGuard<()>;

/// Lets one caller at a time work on each key, on this replica.
#[derive(Default)]
pub(crate) struct KeyedLocks<K>(Mutex<HashMap<K, Weak<Lock>>>);

impl<K: Hash + Eq> KeyedLocks<K> {
    pub(crate) async fn lock(&self, key: K) -> Result<KeyGuard> {
        let guard = tokio::time::timeout(LONGEST_WAIT, self.lock_of(key).lock_owned());
        guard
            .await
            .map_err(|_| overloaded("earlier calls for the same account are taking too long"))
    }

    fn lock_of(&self, key: K) -> Arc<Lock> {
        let mut locks = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        // The map is swept only when it would grow, which spreads the cost over many calls.
        if locks.len() == locks.capacity() {
            locks.retain(|_, lock| lock.strong_count() > 0);
        }
        let known = locks.entry(key).or_default();
        let lock = known.upgrade().unwrap_or_default();
        *known = Arc::downgrade(&lock);
        lock
    }
}

#[cfg(test)]
mod tests {
    use tower_keycloak_core::Cause;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_lock_outlasts_other_keys_and_is_waited_for_only_so_long() {
        let locks = KeyedLocks::default();
        let held = locks.lock(0).await.unwrap();
        for other in 1..50_000 {
            drop(locks.lock(other).await.unwrap());
        }
        assert!(locks.0.lock().unwrap().len() < 10);
        assert_eq!(locks.lock(0).await.unwrap_err().cause(), Cause::Overloaded);
        drop(held);
        assert!(locks.lock(0).await.is_ok());
    }
}
