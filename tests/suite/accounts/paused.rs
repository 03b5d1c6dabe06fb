//! A store of which one read is slow to come back, so that a test can change the row meanwhile.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use tokio::sync::Notify;
use tower_keycloak::Refusal;
use tower_keycloak::accounts::{Selection, Uuid};
use tower_keycloak::extend::async_trait;

use super::*;

#[derive(Clone)]
pub struct Paused(SqlUserStore, Arc<Gate>);

#[derive(Default)]
struct Gate {
    slow_read: usize,
    reads: AtomicUsize,
    reached: Notify,
    resumed: Notify,
}

impl Paused {
    pub(super) fn over(world: &World) -> Self {
        Self::after(0, world)
    }

    /// So many reads come back at once before the slow one.
    pub(super) fn after(slow_read: usize, world: &World) -> Self {
        let gate = Gate {
            slow_read,
            ..Gate::default()
        };
        Self(world.store.clone(), Arc::new(gate))
    }

    pub async fn reached(&self) {
        self.1.reached.notified().await;
    }

    pub fn resume(&self) {
        self.1.resumed.notify_one();
    }

    async fn hold<T>(&self, read: T) -> T {
        if self.1.reads.fetch_add(1, Ordering::Relaxed) == self.1.slow_read {
            self.1.reached.notify_one();
            self.1.resumed.notified().await;
        }
        read
    }
}

#[async_trait]
impl UserStore for Paused {
    async fn find(&self, key: AccountKey<'_>) -> Result<Option<Account>, Refusal> {
        self.hold(self.0.find(key).await).await
    }

    async fn insert(&self, account: &Account) -> Result<Written, Refusal> {
        self.0.insert(account).await
    }

    async fn update(&self, account: &Account) -> Result<Written, Refusal> {
        self.0.update(account).await
    }

    async fn page(
        &self,
        which: Selection,
        after: Option<Uuid>,
        limit: u32,
    ) -> Result<Vec<Account>, Refusal> {
        self.hold(self.0.page(which, after, limit).await).await
    }

    async fn count(&self) -> Result<u64, Refusal> {
        self.0.count().await
    }
}
