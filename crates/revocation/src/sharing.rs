//! Keeps the lists of all replicas equal through a store.

use std::convert::Infallible;
use std::time::Duration;

use tokio::sync::broadcast::Receiver;
use tower_keycloak_core::internal::store::{FORMATS, Subscription, Update, Writer, save_records};
use tower_keycloak_core::internal::{Record, SourceView};
use tower_keycloak_core::revocation::RevocationList;
use tower_keycloak_core::{Refusal, Store};

use crate::FeedHandle;
use crate::handle::Reporter;

const RECONNECT_INTERVAL: Duration = Duration::from_millis(250);

/// Keeps a [`RevocationList`] in Redis or a database, so that revocations survive a restart and
/// reach the other replicas.
///
/// Token validation never waits for the store, and a logout waits for it only while it works. Each
/// time a replica connects, and whenever the store has lost data, the replica reads all of the
/// store's revocations and writes all of its own. So a late start, an outage or an emptied store
/// loses nothing that a running replica knows.
///
/// Requires the `revocation` feature, and one of `redis-store`, `postgres` and `sqlite` for the
/// store.
///
/// ```
/// use tower_keycloak::Store;
/// use tower_keycloak::revocation::{FeedHandle, FeedStatus, RevocationList, RevocationSharing};
///
/// async fn share(store: Store, list: &RevocationList) -> FeedHandle {
///     let sharing = RevocationSharing::new(store, list).spawn();
///     if let FeedStatus::Failing(why) = sharing.started().await {
///         eprintln!("serving without the stored revocations for now: {why}");
///     }
///     sharing
/// }
/// ```
#[doc(alias = "denylist", alias = "blocklist")]
#[derive(Debug)]
#[must_use]
pub struct RevocationSharing {
    store: Store,
    list: SourceView,
}

impl RevocationSharing {
    /// Prepares to share the list with the replicas that use the same database, or the same Redis
    /// and key prefix.
    pub fn new(store: impl Into<Store>, list: &RevocationList) -> Self {
        Self {
            store: store.into(),
            list: SourceView(list.clone()),
        }
    }

    /// Starts sharing on the current tokio runtime, until the handle is dropped.
    pub fn spawn(self) -> FeedHandle {
        let writer = Writer::of(&self.list.0);
        FeedHandle::spawn(self.store.backend().name(), async move |reporter| {
            loop {
                if let Err(failure) = self.share(&reporter, &writer).await {
                    writer.failed();
                    reporter.report(Err(failure.detail().unwrap_or_default().into()));
                }
                tokio::time::sleep(RECONNECT_INTERVAL).await;
            }
        })
    }

    /// Ends without an error when the store needs to be refilled.
    async fn share(&self, reporter: &Reporter, writer: &Writer) -> Result<(), Refusal> {
        // Listen to both sides before reading either, so that nothing falls in between.
        let mut made_here = self.list.subscribe();
        let mut subscription = self.store.backend().subscribe(FORMATS).await?;
        let (ticket, own) = (writer.ticket(), self.list.records());
        if self.receive(&mut *subscription).await? == Update::Lost {
            return Ok(());
        }
        save_records(&self.store, own, self.list.now()).await?;
        writer.saved(ticket);
        reporter.report(Ok(()));

        tokio::select! {
            lost = self.receive(&mut *subscription) => drop(lost?),
            Err(failure) = self.send(&mut made_here, writer) => return Err(failure),
        }
        tracing::info!("the store no longer has a revocation that it had, so it is refilled");
        Ok(())
    }

    async fn send(
        &self,
        made_here: &mut Receiver<Record>,
        writer: &Writer,
    ) -> Result<Infallible, Refusal> {
        loop {
            let first = tokio::select! {
                received = made_here.recv() => Some(received.ok()),
                () = writer.wanted() => None,
            };
            let ticket = writer.ticket();
            let rest = (0..made_here.len()).map(|_| made_here.try_recv().ok());
            let records: Option<Vec<_>> = first.into_iter().chain(rest).collect();
            // After falling behind, only the whole list is sure to have everything.
            let records = records.unwrap_or_else(|| {
                *made_here = self.list.subscribe();
                self.list.records()
            });
            save_records(&self.store, records, self.list.now()).await?;
            writer.saved(ticket);
        }
    }

    /// Adds incoming revocations to the list, and returns the first update of another kind.
    async fn receive(&self, subscription: &mut dyn Subscription) -> Result<Update, Refusal> {
        loop {
            let records = match subscription.next().await? {
                Update::Revocations(records) => records,
                other => return Ok(other),
            };
            for json in records {
                match serde_json::from_slice(&json) {
                    Ok(record) => self.list.receive(record),
                    Err(error) => tracing::error!(%error, "a stored revocation is unreadable"),
                }
            }
        }
    }
}

/// A [`RevocationSharing`] whose store is Redis. It does the same as passing a `Redis` to
/// [`RevocationSharing::new`].
///
/// Requires the `redis` feature.
///
/// ```no_run
/// use tower_keycloak::Redis;
/// use tower_keycloak::revocation::{FeedStatus, RedisSharing, RevocationList};
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let redis = Redis::new("rediss://:password@redis.example")?;
/// let list = RevocationList::new();
/// let sharing = RedisSharing::new(&redis, &list).spawn();
/// if let FeedStatus::Failing(why) = sharing.started().await {
///     eprintln!("serving without other replicas' revocations for now: {why}");
/// }
/// # Ok(()) }
/// ```
#[cfg(feature = "redis")]
#[derive(Debug)]
#[must_use]
pub struct RedisSharing(RevocationSharing);

#[cfg(feature = "redis")]
impl RedisSharing {
    /// Prepares to share the list with the replicas that use the same Redis and key prefix.
    pub fn new(redis: &tower_keycloak_redis::Redis, list: &RevocationList) -> Self {
        Self(RevocationSharing::new(redis.clone(), list))
    }

    /// Starts sharing on the current tokio runtime, until the handle is dropped.
    pub fn spawn(self) -> FeedHandle {
        self.0.spawn()
    }
}
