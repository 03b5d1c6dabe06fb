//! Sessions, revocations and the rest of what replicas share, in two tables.

mod entries;
mod revocations;

use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use tokio::sync::OnceCell;
use tower_keycloak_core::dpop::ReplayStore;
use tower_keycloak_core::internal::store::{Backend, StoredRevocation, Subscription, first_use};
use tower_keycloak_core::{Cause, Refusal, Store};

use crate::Database;
use crate::migrate::{Step, migrate};

const MIGRATIONS: &[Step] = &[Step {
    description: "state",
    postgres: include_str!("../../migrations/1_state.postgres.sql"),
    sqlite: include_str!("../../migrations/1_state.sqlite.sql"),
}];
const SWEEP_INTERVAL: Duration = Duration::from_secs(10);

/// Creates or upgrades the tables. Their ledger is their own, so an older replica never sees it.
pub async fn migrate_state(database: &Database) -> Result<(), Refusal> {
    migrate(database, "tower_keycloak_state_migrations", MIGRATIONS).await
}

/// Maintenance state that all clones of a database share.
#[derive(Default)]
pub(crate) struct Upkeep {
    migrated: OnceCell<()>,
    swept_at: Mutex<Option<Instant>>,
}

impl Database {
    /// Migrating at first use lets a service start while its database is down.
    async fn migrated(&self) -> Result<&Self, Refusal> {
        if !self.upkeep.migrated.initialized() {
            let migrated = self.upkeep.migrated.get_or_try_init(|| migrate_state(self));
            // Here the message goes to the sender of a request, who can do nothing about migrations.
            let stock = Refusal::new(Cause::Unavailable);
            let migrated = self.in_time(migrated).await;
            migrated.map_err(|refusal| refusal.with_message(stock.message()))?;
        }
        Ok(self)
    }

    /// Now and then a write starts a task that deletes expired entries, and ends when none is left.
    fn sweep_if_due(&self) {
        let swept_at = self.upkeep.swept_at.lock();
        let mut swept_at = swept_at.unwrap_or_else(PoisonError::into_inner);
        if swept_at.is_none_or(|at| at.elapsed() >= SWEEP_INTERVAL) {
            *swept_at = Some(Instant::now());
            let database = self.clone();
            tokio::spawn(async move {
                if let Err(error) = entries::sweep(&database).await {
                    tracing::warn!(%error, "expired entries could not be deleted");
                }
            });
        }
    }
}

#[async_trait]
impl Backend for Database {
    fn name(&self) -> &'static str {
        "database"
    }

    fn is_durable(&self) -> bool {
        !self.is_in_memory()
    }

    async fn get(&self, key: &str) -> Result<Option<Vec<u8>>, Refusal> {
        Ok(entries::get(self.migrated().await?, key).await?)
    }

    async fn swap(
        &self,
        key: &str,
        expected: Option<&[u8]>,
        value: &[u8],
        lifetime: Duration,
    ) -> Result<bool, Refusal> {
        let wrote = entries::swap(self.migrated().await?, key, expected, value, lifetime).await?;
        self.sweep_if_due();
        Ok(wrote)
    }

    async fn remove(&self, key: &str) -> Result<(), Refusal> {
        Ok(entries::remove(self.migrated().await?, key).await?)
    }

    async fn count_attempt(
        &self,
        key: &str,
        cost: Duration,
        tolerance: Duration,
    ) -> Result<Option<Duration>, Refusal> {
        let wait = entries::count_attempt(self.migrated().await?, key, cost, tolerance).await?;
        self.sweep_if_due();
        Ok(wait)
    }

    async fn save_revocations(
        &self,
        format: u8,
        revocations: &[StoredRevocation],
        now: u64,
    ) -> Result<(), Refusal> {
        Ok(revocations::save(self.migrated().await?, format, revocations, now).await?)
    }

    async fn subscribe(&self, formats: &[u8]) -> Result<Box<dyn Subscription>, Refusal> {
        let reader = revocations::Reader::start(self.migrated().await?, formats).await?;
        Ok(Box::new(reader))
    }
}

#[async_trait]
impl ReplayStore for Database {
    async fn first_use(&self, id: &str, lifetime: Duration) -> Result<bool, Refusal> {
        first_use(self, id, lifetime).await
    }
}

impl From<Database> for Store {
    fn from(database: Database) -> Self {
        Self::new(database)
    }
}
