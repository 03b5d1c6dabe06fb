use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashSet};
use std::fmt;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use async_trait::async_trait;
use tokio::time::Instant;

use crate::{Cause, Refusal};

/// Records which DPoP proofs have been used, so that none can be replayed. Test your own
/// implementation with the test kit's `conformance::replay_store`.
#[async_trait]
pub trait ReplayStore: Send + Sync + 'static {
    /// Records `id` for at least `lifetime`, and returns whether it was new, as one atomic step.
    ///
    /// A store that cannot do this must return an error. It must never forget an id early.
    async fn first_use(&self, id: &str, lifetime: Duration) -> Result<bool, Refusal>;
}

/// The default [`ReplayStore`], which keeps used proofs in this process's memory. Replicas do not
/// share it.
pub struct MemoryReplayStore {
    capacity: usize,
    used: Mutex<Used>,
}

#[derive(Default)]
struct Used {
    ids: HashSet<Arc<str>>,
    by_expiry: BinaryHeap<Reverse<(Instant, Arc<str>)>>,
}

impl MemoryReplayStore {
    /// Creates a store for this many proofs, at about 130 bytes each. While it is full, requests
    /// with a new proof get 503.
    pub fn with_capacity(proofs: usize) -> Self {
        Self {
            capacity: proofs,
            used: Mutex::default(),
        }
    }
}

/// The default capacity is 500,000 proofs, which is two minutes of 4,000 requests a second.
impl Default for MemoryReplayStore {
    fn default() -> Self {
        Self::with_capacity(500_000)
    }
}

#[async_trait]
impl ReplayStore for MemoryReplayStore {
    async fn first_use(&self, id: &str, lifetime: Duration) -> Result<bool, Refusal> {
        let (used, now) = (
            &mut *self.used.lock().unwrap_or_else(PoisonError::into_inner),
            Instant::now(),
        );
        while let Some(Reverse((_, expired))) = used
            .by_expiry
            .peek()
            .filter(|Reverse((expiry, _))| *expiry <= now)
        {
            used.ids.remove(expired);
            used.by_expiry.pop();
        }
        if used.ids.contains(id) {
            return Ok(false);
        }
        if used.ids.len() >= self.capacity {
            return Err(Cause::Overloaded.because("the store of used DPoP proofs is full"));
        }
        let id = Arc::<str>::from(id);
        used.ids.insert(id.clone());
        used.by_expiry.push(Reverse((now + lifetime, id)));
        Ok(true)
    }
}

impl fmt::Debug for MemoryReplayStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MemoryReplayStore")
            .field("capacity", &self.capacity)
            .finish_non_exhaustive()
    }
}
