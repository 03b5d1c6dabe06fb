//! Keeps the lists of all replicas equal through a store.

use std::convert::Infallible;
use std::time::Duration;

use tokio::sync::broadcast::Receiver;
use tower_keycloak_core::internal::store::{FORMATS, Subscription, Update, Writer, save_records};
use tower_keycloak_core::internal::{Feed, Record};
use tower_keycloak_core::revocation::RevocationList;
use tower_keycloak_core::{Refusal, Store};

use crate::FeedHandle;
use crate::handle::Reporter;

const RECONNECT_INTERVAL: Duration = Duration::from_millis(250);

/// Keeps a [`RevocationList`] in Redis or a database, so that it survives a restart and reaches the
/// other replicas.
///
/// Validation never waits for the store, and a logout only while the store works. After each connection, and whenever the store has lost
/// data, a replica reads all that the store has and writes all that it has itself. So a late start,
/// an outage or an emptied store loses nothing that a running replica knows.
///
/// ```
/// # use tower_keycloak_core::{Store, revocation::*};
/// # use tower_keycloak_revocation::*;
/// # async fn start(database: impl Into<Store>, list: RevocationList) {
/// let sharing = RevocationSharing::new(database, &list).spawn();
/// if let FeedStatus::Failing(why) = sharing.started().await {
///     eprintln!("serving without the stored revocations for now: {why}");
/// }
/// # }
/// ```
#[derive(Debug)]
#[must_use]
pub struct RevocationSharing {
    store: Store,
    list: Feed,
}

impl RevocationSharing {
    /// Shares with the replicas that use the same database, or the same Redis and key prefix.
    pub fn new(store: impl Into<Store>, list: &RevocationList) -> Self {
        Self {
            store: store.into(),
            list: Feed(list.clone()),
        }
    }

    /// Starts on the current tokio runtime.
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

    /// Adds revocations to the list until there is something else to tell.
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

/// [`RevocationSharing`] through Redis.
///
/// ```
/// # use tower_keycloak_core::revocation::*;
/// # use tower_keycloak_redis::Redis;
/// # use tower_keycloak_revocation::*;
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let (redis, list) = (Redis::new("redis://127.0.0.1:1")?, RevocationList::new());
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
    /// Shares with the replicas that use the same server and key prefix.
    pub fn new(redis: &tower_keycloak_redis::Redis, list: &RevocationList) -> Self {
        Self(RevocationSharing::new(redis.clone(), list))
    }

    /// Starts on the current tokio runtime.
    pub fn spawn(self) -> FeedHandle {
        self.0.spawn()
    }
}
