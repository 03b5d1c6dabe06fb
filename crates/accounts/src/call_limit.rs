//! Bounds a migration's calls to Keycloak apart from its writes to the store, so that the two overlap.

use tokio::sync::{Semaphore, SemaphorePermit};

/// The default has no limit.
#[derive(Default)]
pub(crate) struct CallLimit(Option<Semaphore>);

impl CallLimit {
    pub(crate) fn of(calls_at_once: usize) -> Self {
        Self(Some(Semaphore::new(calls_at_once)))
    }

    /// Waits until there is room for calls to Keycloak. Drop the permit before asking for another.
    pub(crate) async fn enter(&self) -> Option<SemaphorePermit<'_>> {
        self.0.as_ref()?.acquire().await.ok()
    }
}
