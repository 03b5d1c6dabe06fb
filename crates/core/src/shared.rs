//! Concurrent callers share one call, and with a cache, its result.

use std::collections::HashMap;
use std::fmt;
use std::hash::Hash;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use tokio::time::Instant;
use tracing::Instrument;

/// The calls under way. Each runs in a task of its own, so a caller that gives up disturbs no other.
pub(crate) struct SharedCalls<K, T>(Arc<UnderWay<K, T>>);

type UnderWay<K, T> = Mutex<HashMap<K, Shared<BoxFuture<'static, Option<T>>>>>;

/// Removes a call from the map, however its task ends.
struct Listed<K: Hash + Eq, T>(Arc<UnderWay<K, T>>, K);

impl<K: Hash + Eq, T> Drop for Listed<K, T> {
    fn drop(&mut self) {
        let mut calls = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        calls.remove(&self.1);
    }
}

impl<K, T> SharedCalls<K, T>
where
    K: Hash + Eq + Clone + Send + 'static,
    T: Clone + Send + Sync + 'static,
{
    pub(crate) fn new() -> Self {
        Self(Arc::default())
    }

    pub(crate) fn is_under_way(&self, key: &K) -> bool {
        let calls = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        calls.contains_key(key)
    }

    /// Like [`run`](Self::run), and once more if the call that it joined began too early. The
    /// second call begins after this one, so there is no third.
    pub(crate) async fn run_recent<F>(
        &self,
        key: K,
        is_recent: impl FnOnce(&T) -> bool,
        call: impl Fn() -> F,
    ) -> T
    where
        F: Future<Output = T> + Send + 'static,
    {
        match self.run(key.clone(), &call).await {
            outcome if is_recent(&outcome) => outcome,
            _ => self.run(key, call).await,
        }
    }

    /// The outcome of the call that is under way for this key, or else of `call`.
    pub(crate) async fn run<F>(&self, key: K, call: impl Fn() -> F) -> T
    where
        F: Future<Output = T> + Send + 'static,
    {
        let start = |key: &K| {
            // In this order, since the list is locked and `call` may panic.
            let (call, listed) = (call(), Listed(self.0.clone(), key.clone()));
            in_own_task(async move { (call.await, listed).0 })
                .boxed()
                .shared()
        };
        loop {
            let outcome = {
                let mut calls = self.0.lock().unwrap_or_else(PoisonError::into_inner);
                calls.entry(key.clone()).or_insert_with_key(start).clone()
            };
            match outcome.await {
                Some(outcome) => return outcome,
                // The call's runtime has shut down. If it was ours too, we are dropped here;
                // otherwise we retry.
                None => tokio::task::yield_now().await,
            }
        }
    }
}

/// `None` if the runtime shut down first.
async fn in_own_task<T: Send + 'static>(
    work: impl Future<Output = T> + Send + 'static,
) -> Option<T> {
    match tokio::spawn(work.in_current_span()).await {
        Ok(outcome) => Some(outcome),
        Err(ended) => std::panic::resume_unwind(ended.try_into_panic().ok()?),
    }
}

/// A bounded cache whose values expire, and whose loads are shared. Failures are not kept.
pub struct SharedCache<K, V, E> {
    values: Arc<Cache<K, (V, Instant), By<V>>>,
    loads: SharedCalls<K, Result<V, E>>,
    lifetime: Duration,
}

#[derive(Clone)]
struct By<V>(fn(&V) -> u64);

impl<K, V> Weighter<K, (V, Instant)> for By<V> {
    fn weight(&self, _: &K, (value, _): &(V, Instant)) -> u64 {
        self.0(value)
    }
}

impl<K, V, E> SharedCache<K, V, E>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    E: Clone + Send + Sync + 'static,
{
    /// Holds this many values.
    pub fn new(capacity: usize, lifetime: Duration) -> Self {
        Self::weighed(capacity, capacity as u64, |_| 1, lifetime)
    }

    pub(crate) fn weighed(
        usual_count: usize,
        capacity: u64,
        weight: fn(&V) -> u64,
        lifetime: Duration,
    ) -> Self {
        Self {
            values: Arc::new(Cache::with_weighter(usual_count, capacity, By(weight))),
            loads: SharedCalls::new(),
            lifetime,
        }
    }

    /// The cached value if it is current and `is_usable`, or else the outcome of a load. That load
    /// may be one that began before this call.
    pub async fn get_or_load<F>(
        &self,
        key: K,
        is_usable: impl FnOnce(&V) -> bool,
        load: impl Fn() -> F,
    ) -> Result<V, E>
    where
        F: Future<Output = Result<V, E>> + Send + 'static,
    {
        match self.get(&key) {
            Some(value) if is_usable(&value) => return Ok(value),
            _ => drop(self.values.remove(&key)),
        }
        self.load(key, |_| true, load).await
    }

    /// The cached value, if it is current.
    pub fn get(&self, key: &K) -> Option<V> {
        let (value, expiry) = self.values.get(key)?;
        (Instant::now() < expiry).then_some(value)
    }

    pub(crate) fn is_loading(&self, key: &K) -> bool {
        self.loads.is_under_way(key)
    }

    pub(crate) fn forget(&self, key: &K) {
        self.values.remove(key);
    }

    /// Joins the load that is under way, or starts one. It loads once more if the value is not
    /// `is_recent`, since that load may have begun before whatever made this one necessary.
    pub async fn load<F>(
        &self,
        key: K,
        is_recent: impl FnOnce(&V) -> bool,
        load: impl Fn() -> F,
    ) -> Result<V, E>
    where
        F: Future<Output = Result<V, E>> + Send + 'static,
    {
        let load_and_keep = || {
            let (values, key, load) = (self.values.clone(), key.clone(), load());
            let expiry = Instant::now() + self.lifetime;
            async move {
                load.await
                    .inspect(|value| values.insert(key, (value.clone(), expiry)))
            }
        };
        let is_recent = |outcome: &Result<V, E>| outcome.as_ref().ok().is_none_or(is_recent);
        self.loads
            .run_recent(key.clone(), is_recent, load_and_keep)
            .await
    }
}

impl<K, V, E> fmt::Debug for SharedCache<K, V, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SharedCache").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: Duration = Duration::from_secs(60);

    #[tokio::test(start_paused = true)]
    async fn a_value_serves_until_it_expires_or_is_unusable_and_a_failure_never() {
        let cache = SharedCache::<u8, u8, ()>::new(8, MINUTE);
        let get = |is_usable, loaded| {
            cache.get_or_load(0, move |_| is_usable, move || async move { loaded })
        };
        assert_eq!(get(true, Err(())).await, Err(()));
        assert_eq!(get(true, Ok(1)).await, Ok(1));
        assert_eq!(get(true, Ok(2)).await, Ok(1));
        assert_eq!(get(false, Ok(3)).await, Ok(3));
        tokio::time::advance(MINUTE).await;
        assert_eq!(get(true, Ok(4)).await, Ok(4));
    }

    #[tokio::test]
    async fn a_full_cache_evicts() {
        let cache = SharedCache::<u32, (), ()>::new(100, MINUTE);
        for key in 0..1000 {
            cache
                .get_or_load(key, |()| true, || async { Ok(()) })
                .await
                .unwrap();
        }
        // Each shard rounds its part of the capacity up.
        assert!(
            (50..=110).contains(&cache.values.len()),
            "{}",
            cache.values.len()
        );
    }

    #[test]
    fn a_call_that_ends_with_its_runtime_is_made_again() {
        let calls = SharedCalls::<u8, u8>::new();
        let [first, second] = [(); 2].map(|()| tokio::runtime::Runtime::new().unwrap());
        let mut waiting = Box::pin(calls.run(0, || async { 1 }));
        first.block_on(async {
            assert!(calls.run(0, std::future::pending).now_or_never().is_none())
        });
        second.block_on(async { assert!((&mut waiting).now_or_never().is_none()) });
        drop(first);
        assert_eq!(second.block_on(waiting), 1);
    }

    #[tokio::test]
    async fn a_call_that_panics_does_not_block_its_key() {
        let calls = SharedCalls::<u8, u8>::new();
        let failing =
            std::panic::AssertUnwindSafe(calls.run(0, || async { panic!("in the call") }));
        assert!(failing.catch_unwind().await.is_err());
        assert_eq!(calls.run(0, || async { 1 }).await, 1);
    }
}
