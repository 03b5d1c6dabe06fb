//! What a store must do, so that everything replicas share is written once for Redis and SQL.

mod flush;
mod lease;
mod records;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;

pub use flush::Writer;
pub(crate) use flush::Writers;
pub use lease::Lease;
pub use records::{FORMATS, save_records};

use crate::dpop::ReplayStore;
use crate::{Cause, Refusal};

/// A handle to a `Redis` or a `Database` that holds the state which must survive a restart and be
/// shared by replicas: sessions, revocations, used DPoP proofs and rate limits.
///
/// Make one with `From`, which does no I/O. Clones share the connection. `Redis` requires the
/// `redis-store` feature, and `Database` the `postgres` or `sqlite` feature.
#[derive(Clone)]
pub struct Store(Arc<dyn Backend>);

impl Store {
    #[doc(hidden)]
    pub fn new(backend: impl Backend) -> Self {
        Self(Arc::new(backend))
    }

    #[doc(hidden)]
    pub fn backend(&self) -> &dyn Backend {
        &*self.0
    }

    /// Checks that the store accepts a write. A read would not detect a demoted primary or a full
    /// disk.
    pub async fn check(&self) -> Result<(), Refusal> {
        let key = format!("v1:check:{}", random_id()?);
        let written = self.0.swap(&key, None, b"", Duration::from_secs(1));
        written.await.map(drop)
    }

    /// The same, with reads of keys that a cluster spreads over its nodes. One node alone, taken
    /// for a single server, could pass a check of one key by chance.
    #[doc(hidden)]
    pub async fn check_every_node(&self) -> Result<(), Refusal> {
        for number in 0..16 {
            self.0.get(&format!("v1:check:{number}")).await?;
        }
        self.check().await
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[async_trait]
impl ReplayStore for Store {
    async fn first_use(&self, id: &str, lifetime: Duration) -> Result<bool, Refusal> {
        first_use(self.backend(), id, lifetime).await
    }
}

/// The operations of a [`Store`]. Every key starts with its format's version, and every lifetime
/// runs on the store's clock, so the replicas' clocks need not agree.
#[async_trait]
pub trait Backend: fmt::Debug + Send + Sync + 'static {
    /// `redis` or `database`, for logs and health reports.
    fn name(&self) -> &'static str;

    /// Whether it outlives this process.
    fn is_durable(&self) -> bool {
        true
    }

    /// The value, unless it has expired.
    async fn get(&self, key: &str) -> Result<Option<Vec<u8>>, Refusal>;

    /// Writes `value` only if the key holds `expected`, and says whether it did.
    async fn swap(
        &self,
        key: &str,
        expected: Option<&[u8]>,
        value: &[u8],
        lifetime: Duration,
    ) -> Result<bool, Refusal>;

    /// Removes the key, if it is there.
    async fn remove(&self, key: &str) -> Result<(), Refusal>;

    /// Counts an attempt, or gives the time until one is allowed.
    ///
    /// This is the generic cell rate algorithm, with the key's lifetime as its only state: an
    /// attempt adds `cost` to it, unless more than `tolerance` is left.
    async fn count_attempt(
        &self,
        key: &str,
        cost: Duration,
        tolerance: Duration,
    ) -> Result<Option<Duration>, Refusal>;

    /// Adds revocations of one format, and drops those that have expired by `now`, in seconds
    /// since the epoch. Adding one twice changes nothing.
    async fn save_revocations(
        &self,
        format: u8,
        revocations: &[StoredRevocation],
        now: u64,
    ) -> Result<(), Refusal>;

    /// Starts to read the revocations of these formats: first those it has, then new ones.
    async fn subscribe(&self, formats: &[u8]) -> Result<Box<dyn Subscription>, Refusal>;
}

/// A revocation as a store sees it.
#[derive(Debug, Clone)]
pub struct StoredRevocation {
    /// The record.
    pub json: String,
    /// In seconds since the epoch.
    pub expires_at: u64,
}

/// From [`Backend::subscribe`]. It is of no more use after an error or [`Update::Lost`].
#[async_trait]
pub trait Subscription: Send {
    /// Waits for the next update. It is not safe to cancel.
    async fn next(&mut self) -> Result<Update, Refusal>;
}

/// An update from a [`Subscription`].
#[derive(Debug, PartialEq, Eq)]
pub enum Update {
    /// Records as JSON, some of which may have come before.
    Revocations(Vec<Vec<u8>>),
    /// Everything that the store held at the start has been delivered. This comes once.
    CaughtUp,
    /// The store may have lost revocations, so write them all again.
    Lost,
}

/// [`ReplayStore::first_use`] on any backend.
pub async fn first_use(
    backend: &dyn Backend,
    id: &str,
    lifetime: Duration,
) -> Result<bool, Refusal> {
    let key = format!("v1:proof:{id}");
    backend.swap(&key, None, b"", lifetime).await
}

/// A lifetime as stores take it: never zero, and small enough to add to the present.
pub fn whole_milliseconds(lifetime: Duration) -> i64 {
    const THOUSAND_YEARS: u128 = 1000 * 365 * 24 * 3600 * 1000;
    lifetime.as_millis().clamp(1, THOUSAND_YEARS) as i64
}

/// A name that no other replica has.
pub fn random_id() -> Result<String, Refusal> {
    let mut bytes = [0; 16];
    aws_lc_rs::rand::fill(&mut bytes)
        .map_err(|_| Cause::Unavailable.because("the system gives no random numbers"))?;
    Ok(format!("{:032x}", u128::from_le_bytes(bytes)))
}
