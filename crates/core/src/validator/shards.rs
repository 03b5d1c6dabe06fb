//! A bounded, concurrent map whose values are read in place.
//!
//! quick_cache's own concurrent map clones each value that it finds. A value would then have to be
//! an `Arc`, and every hit would pay for a reference count and for one more miss in the processor's
//! cache. So this puts its single-threaded map behind locks in the same way, and lends the value.

use std::sync::{PoisonError, RwLock};

use quick_cache::sync::DefaultLifecycle;
use quick_cache::unsync::Cache;
use quick_cache::{DefaultHashBuilder, Weighter};

use super::cache::{Fingerprint, usual_count};

const SHARDS_PER_CORE: usize = 4;
/// A smaller shard would evict while the others still have room.
const MIN_ENTRIES_PER_SHARD: usize = 32;

/// This lifecycle hands evicted values back, so that they are freed outside the lock.
type Shard<V, W> = Cache<Fingerprint, V, W, DefaultHashBuilder, DefaultLifecycle<Fingerprint, V>>;

/// The number of shards is a power of two.
pub(super) struct Shards<V, W>(Box<[RwLock<Shard<V, W>>]>);

impl<V, W: Weighter<Fingerprint, V> + Default> Shards<V, W> {
    pub(super) fn new(bytes: u64) -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let most = (usual_count(bytes) / MIN_ENTRIES_PER_SHARD).max(1);
        let count = (cores * SHARDS_PER_CORE)
            .next_power_of_two()
            .min(1 << most.ilog2());
        let shard = |_| {
            let (hasher, lifecycle) = Default::default();
            RwLock::new(Cache::with(
                bytes / count as u64,
                W::default(),
                hasher,
                lifecycle,
            ))
        };
        Self((0..count).map(shard).collect())
    }

    /// Calls `read` with the value, under its shard's read lock.
    #[inline]
    pub(super) fn read<T>(
        &self,
        key: &Fingerprint,
        read: impl FnOnce(&V) -> Option<T>,
    ) -> Option<T> {
        let shard = self.shard(key).read();
        read(shard.unwrap_or_else(PoisonError::into_inner).get(key)?)
    }

    pub(super) fn insert(&self, key: Fingerprint, value: V) {
        let mut evicted = Default::default();
        let mut shard = (self.shard(&key).write()).unwrap_or_else(PoisonError::into_inner);
        shard.insert_with_lifecycle(key, value, &mut evicted);
        drop(shard);
    }

    /// A key is part of a SHA-256, so any of its bits spread evenly.
    #[inline]
    fn shard(&self, key: &Fingerprint) -> &RwLock<Shard<V, W>> {
        &self.0[u128::from_le_bytes(*key) as usize & (self.0.len() - 1)]
    }
}

#[cfg(test)]
mod tests {
    use super::super::cache::fingerprint;
    use super::{Fingerprint, Shards, Weighter};

    #[derive(Default)]
    struct Kilobyte;

    impl Weighter<Fingerprint, u32> for Kilobyte {
        fn weight(&self, _: &Fingerprint, _: &u32) -> u64 {
            1024
        }
    }

    #[test]
    fn all_shards_together_fill_the_bound_and_keep_to_it() {
        let key = |number: u32| fingerprint(&number.to_le_bytes()).0;
        for room in [0, 8, 1024] {
            let shards = Shards::<u32, Kilobyte>::new(room * 1024);
            (0..5000).for_each(|number| shards.insert(key(number), number));
            let is_kept = |n: &u32| shards.read(&key(*n), |value| Some(*value)) == Some(*n);
            assert_eq!((0..5000).filter(is_kept).count() as u64, room);
        }
    }
}
