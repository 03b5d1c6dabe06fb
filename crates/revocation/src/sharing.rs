//! Keeps the lists of all replicas equal through Redis.
//!
//! Version 1 of the format: a sorted set of records as JSON, scored by their expiry, and a channel
//! of the same name that announces each new one.

use std::convert::Infallible;
use std::time::Duration;

use futures_util::StreamExt;
use tokio::sync::broadcast::Receiver;
use tokio::time::timeout;
use tower_keycloak_core::internal::{Feed, Record};
use tower_keycloak_core::revocation::RevocationList;

use crate::handle::Reporter;
use crate::{FeedHandle, Redis};

const BATCH: usize = 500;
const PING_INTERVAL: Duration = Duration::from_secs(1);
/// Revocations are missed meanwhile, so a longer timeout does not stretch this.
const LONGEST_SILENCE: Duration = Duration::from_secs(5);
const RECONNECT_INTERVAL: Duration = Duration::from_millis(250);

/// Announces only what Redis did not hold, unless `ARGV[2]` says to announce all.
const STORE: &str = r"
    for i = 3, #ARGV, 2 do
        if redis.call('ZADD', KEYS[1], ARGV[i], ARGV[i + 1]) == 1 or ARGV[2] == '1' then
            redis.call('PUBLISH', KEYS[1], ARGV[i + 1])
        end
    end
    redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', ARGV[1])";

/// Shares a [`RevocationList`] with the other replicas.
///
/// Requests never wait for Redis. After each connection a replica reads all that Redis has and
/// writes all that it has, so a late start, an outage or an emptied Redis loses nothing that a
/// running replica knows.
///
/// ```
/// # use tower_keycloak_core::revocation::*;
/// # use tower_keycloak_revocation::*;
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let (redis, list) = (Redis::new("redis://127.0.0.1:1")?, RevocationList::new());
/// let sharing = RedisSharing::new(&redis, &list).spawn();
/// if let FeedStatus::Failing(why) = sharing.started().await {
///     eprintln!("serving without other replicas' revocations for now: {why}");
/// }
/// # Ok(()) }
/// ```
#[derive(Debug)]
#[must_use]
pub struct RedisSharing {
    redis: Redis,
    list: Feed,
    key: String,
}

type Failure = Box<dyn std::error::Error + Send + Sync>;

impl RedisSharing {
    /// Shares with the replicas that use the same server and key prefix.
    pub fn new(redis: &Redis, list: &RevocationList) -> Self {
        Self {
            key: redis.key("v1:revocations"),
            redis: redis.clone(),
            list: Feed(list.clone()),
        }
    }

    /// Starts on the current tokio runtime.
    pub fn spawn(self) -> FeedHandle {
        FeedHandle::spawn("redis", async move |reporter| {
            loop {
                let Err(failure) = self.stay_connected(&reporter).await;
                reporter.report(Err(failure.to_string()));
                tokio::time::sleep(RECONNECT_INTERVAL).await;
            }
        })
    }

    async fn stay_connected(&self, reporter: &Reporter) -> Result<Infallible, Failure> {
        // Listen to both sides before reading either, so that nothing falls in between.
        let mut made_here = self.list.subscribe();
        let (mut commands, mut announcements) =
            timeout(self.redis.timeout, self.redis.client.get_async_pubsub())
                .await??
                .split();
        timeout(self.redis.timeout, commands.subscribe(&self.key)).await??;
        let own = self.list.records();
        self.read_all().await?;
        for batch in own.chunks(BATCH) {
            self.store(batch, false).await?;
        }
        reporter.report(Ok(()));

        let mut pings = tokio::time::interval(PING_INTERVAL);
        loop {
            tokio::select! {
                announcement = announcements.next() => {
                    self.receive(announcement.ok_or("Redis closed the connection")?.get_payload_bytes());
                }
                first = made_here.recv() => self.store(&batch_from(first?, &mut made_here)?, true).await?,
                // A frozen server closes nothing.
                _ = pings.tick() => timeout(self.redis.timeout.min(LONGEST_SILENCE), commands.ping::<()>()).await??,
            }
        }
    }

    async fn read_all(&self) -> Result<(), Failure> {
        let mut cursor = 0_u64;
        loop {
            let scan = redis::cmd("ZSCAN")
                .arg(&self.key)
                .arg(cursor)
                .arg("COUNT")
                .arg(BATCH)
                .take();
            let page: Vec<(Vec<u8>, f64)>;
            (cursor, page) = self.redis.run(&scan).await?;
            page.iter().for_each(|(json, _)| self.receive(json));
            if cursor == 0 {
                return Ok(());
            }
        }
    }

    fn receive(&self, json: &[u8]) {
        match serde_json::from_slice(json) {
            Ok(record) => self.list.receive(record),
            Err(error) => {
                tracing::error!(%error, key = self.key, "a revocation in Redis is unreadable")
            }
        }
    }

    async fn store(&self, records: &[Record], announce_all: bool) -> Result<(), Failure> {
        let mut command = redis::cmd("EVAL");
        command
            .arg(STORE)
            .arg(1)
            .arg(&self.key)
            .arg(self.list.now().as_secs())
            .arg(announce_all);
        for record in records {
            command
                .arg(record.expires_at)
                .arg(serde_json::to_string(record)?);
        }
        Ok(self.redis.run(&command).await?)
    }
}

/// Falling behind is a failure, since reconnecting then writes the whole list.
fn batch_from(first: Record, more: &mut Receiver<Record>) -> Result<Vec<Record>, Failure> {
    let mut batch = vec![first];
    while batch.len() < BATCH && !more.is_empty() {
        batch.push(more.try_recv()?);
    }
    Ok(batch)
}
