use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use moka::Expiry;
use moka::future::Cache;
use moka::ops::compute::{CompResult, Op};
use moka::policy::EvictionPolicy;
use tower_keycloak_core::Refusal;

use super::SessionStore;

const ENTRY_OVERHEAD_BYTES: usize = 320;

/// A [`SessionStore`] in this process's memory, which is the default store.
///
/// Its sessions are lost at a restart, and other replicas do not see them. Clones share the same
/// sessions.
///
/// Requires the `login` feature.
#[derive(Clone)]
pub struct MemorySessionStore(Cache<String, Entry>);

#[derive(Clone)]
struct Entry {
    value: Arc<[u8]>,
    lifetime: Duration,
}

struct OwnLifetime;

impl Expiry<String, Entry> for OwnLifetime {
    fn expire_after_create(&self, _: &String, entry: &Entry, _: Instant) -> Option<Duration> {
        Some(entry.lifetime)
    }

    fn expire_after_update(
        &self,
        _: &String,
        entry: &Entry,
        _: Instant,
        _: Option<Duration>,
    ) -> Option<Duration> {
        Some(entry.lifetime)
    }
}

impl MemorySessionStore {
    /// Creates a store that holds up to this many bytes. When it is full, it drops the least
    /// recently used sessions.
    pub fn with_max_bytes(bytes: u64) -> Self {
        let weight = |_: &String, entry: &Entry| {
            u32::try_from(ENTRY_OVERHEAD_BYTES + entry.value.len()).unwrap_or(u32::MAX)
        };
        let cache = Cache::builder()
            .max_capacity(bytes)
            .weigher(weight)
            .expire_after(OwnLifetime);
        Self(cache.eviction_policy(EvictionPolicy::lru()).build())
    }
}

/// The default store holds 128 MiB, which is about 40,000 sessions.
impl Default for MemorySessionStore {
    fn default() -> Self {
        Self::with_max_bytes(128 * 1024 * 1024)
    }
}

#[async_trait]
impl SessionStore for MemorySessionStore {
    async fn get(&self, key: &str) -> Result<Option<Vec<u8>>, Refusal> {
        Ok(self.0.get(key).await.map(|entry| entry.value.to_vec()))
    }

    async fn swap(
        &self,
        key: &str,
        expected: Option<&[u8]>,
        value: &[u8],
        lifetime: Duration,
    ) -> Result<bool, Refusal> {
        let outcome = self.0.entry_by_ref(key).and_compute_with(|current| {
            let holds = current.as_ref().map(|entry| &*entry.value().value) == expected;
            std::future::ready(if holds {
                Op::Put(Entry {
                    value: value.into(),
                    lifetime,
                })
            } else {
                Op::Nop
            })
        });
        Ok(matches!(
            outcome.await,
            CompResult::Inserted(_) | CompResult::ReplacedWith(_)
        ))
    }

    async fn remove(&self, key: &str) -> Result<(), Refusal> {
        // Under the same lock as `swap`, which could otherwise write the value back.
        self.0
            .entry_by_ref(key)
            .and_compute_with(|_| std::future::ready(Op::Remove))
            .await;
        Ok(())
    }
}

impl fmt::Debug for MemorySessionStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MemorySessionStore").finish_non_exhaustive()
    }
}
