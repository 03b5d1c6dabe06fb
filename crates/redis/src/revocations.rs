//! Revocations in Redis.
//!
//! Each format has a sorted set of records as JSON, scored by their expiry, and a channel of the
//! same name that announces each new one.
//!
//! Redis does not tell its subscribers of a flush, an eviction, or writes that a failover lost. So
//! a listener checks every second that some records which it has seen there still are.

use std::time::Duration;

use async_trait::async_trait;
use futures_util::StreamExt;
use redis::aio::PubSubStream;
use redis::cmd;
use serde::Deserialize;
use tokio::time::{Instant, timeout_at};
use tower_keycloak_core::Refusal;
use tower_keycloak_core::internal::store::{StoredRevocation, Subscription, Update, random_id};

use crate::Redis;
use crate::backend::script;
use crate::client::unavailable;
use crate::connection::{problem, within};

const PAGE: usize = 500;
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// Revocations are missed while Redis is silent, so a longer timeout does not extend this limit.
const LONGEST_SILENCE: Duration = Duration::from_secs(5);

/// Announces only what Redis did not hold.
const SAVE: &str = r"
    for i = 2, #ARGV, 2 do
        if redis.call('ZADD', KEYS[1], ARGV[i], ARGV[i + 1]) == 1 then
            redis.call('PUBLISH', KEYS[1], ARGV[i + 1])
        end
    end
    redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', ARGV[1])";

/// Sends a listener a message of its own, by the same route as announcements. The
/// `ZREMRANGEBYSCORE` removes nothing, but fails unless the server is a primary.
const ECHO: &str = r"
    redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', '-inf')
    redis.call('PUBLISH', ARGV[1], '')";

const HAS_ALL: &str = r"
    for _, record in ipairs(ARGV) do
        if not redis.call('ZSCORE', KEYS[1], record) then return 0 end
    end
    return 1";

fn key_of(redis: &Redis, format: u8) -> String {
    redis.key(&format!("v{format}:revocations"))
}

pub(crate) async fn save(
    redis: &Redis,
    format: u8,
    revocations: &[StoredRevocation],
    now: u64,
) -> Result<(), Refusal> {
    let mut command = script(SAVE, &key_of(redis, format));
    command.arg(now);
    for revocation in revocations {
        command.arg(revocation.expires_at).arg(&revocation.json);
    }
    redis.run(&command).await
}

pub(crate) struct Listener {
    redis: Redis,
    sets: Vec<Set>,
    messages: PubSubStream,
    echo_channel: String,
    is_caught_up: bool,
    /// Until the first echo is back, an announcement may repeat what the scan has read.
    has_echoed: bool,
    next_check: Instant,
    /// Set while an echo is on its way.
    echo_due: Option<Instant>,
}

struct Set {
    key: String,
    /// The position of the initial scan, or `None` once it is done.
    cursor: Option<u64>,
    /// The last record announced before the previous check, and those since. A failover loses the
    /// latest writes first, so if it loses any record, it loses one of these.
    recent: Vec<Vec<u8>>,
    /// The record that expires last, with its expiry. If it is missing, Redis has been flushed.
    longest_lasting: Option<(u64, Vec<u8>)>,
}

impl Set {
    fn note_read(&mut self, json: &[u8]) {
        #[derive(Deserialize)]
        struct Expiry {
            expires_at: u64,
        }
        if let Ok(Expiry { expires_at }) = serde_json::from_slice(json)
            && (self.longest_lasting.as_ref()).is_none_or(|(longest, _)| expires_at > *longest)
        {
            self.longest_lasting = Some((expires_at, json.into()));
        }
    }

    /// The first announcement may replace `longest_lasting`, and would then hide a flush before it.
    fn note_caught_up(&mut self) {
        self.recent = Vec::from_iter(self.longest_lasting.clone().map(|(_, json)| json));
    }

    fn watches(&self, json: &[u8]) -> bool {
        let longest_lasting = self.longest_lasting.iter().map(|(_, json)| json);
        (self.recent.iter().chain(longest_lasting)).any(|watched| watched == json)
    }

    fn note_announced(&mut self, json: &[u8]) {
        self.note_read(json);
        self.recent.truncate(PAGE);
        self.recent.push(json.into());
    }

    /// A record that has expired and been dropped counts as lost too, which costs one needless refill.
    async fn is_intact(&mut self, redis: &Redis) -> Result<bool, Refusal> {
        let mut command = script(HAS_ALL, &self.key);
        command.arg(self.longest_lasting.as_ref().map(|(_, json)| json));
        command.arg(&self.recent);
        let last = self.recent.pop();
        self.recent = Vec::from_iter(last);
        redis.run(&command).await
    }
}

impl Listener {
    /// It listens before it reads, so that nothing falls in between.
    pub(crate) async fn start(redis: &Redis, formats: &[u8]) -> Result<Self, Refusal> {
        let sets = formats.iter().map(|format| Set {
            key: key_of(redis, *format),
            cursor: Some(0),
            recent: Vec::new(),
            longest_lasting: None,
        });
        let sets: Vec<_> = sets.collect();
        let echo_channel = redis.key(&format!("v1:echo:{}", random_id()?));
        let mut channels: Vec<_> = sets.iter().map(|set| set.key.clone()).collect();
        channels.push(echo_channel.clone());

        // This replaces a connection to a former primary, which would lead the subscription there.
        redis.run::<()>(&echo(redis, &echo_channel)).await?;
        let subscribed = within(redis.timeout, async {
            redis.connection().await?.subscribe(&channels).await
        });
        Ok(Self {
            messages: subscribed.await.map_err(unavailable)?.into_on_message(),
            redis: redis.clone(),
            sets,
            echo_channel,
            is_caught_up: false,
            has_echoed: false,
            next_check: Instant::now() + CHECK_INTERVAL,
            echo_due: None,
        })
    }

    async fn read_page(&mut self) -> Result<Update, Refusal> {
        let Some(set) = self.sets.iter_mut().find(|set| set.cursor.is_some()) else {
            self.sets.iter_mut().for_each(Set::note_caught_up);
            self.is_caught_up = true;
            return Ok(Update::CaughtUp);
        };
        let mut scan = cmd("ZSCAN");
        scan.arg((&set.key, set.cursor, "COUNT", PAGE));
        let (cursor, page): (u64, Vec<(Vec<u8>, f64)>) = self.redis.run(&scan).await?;
        set.cursor = Some(cursor).filter(|cursor| *cursor != 0);
        let records: Vec<_> = page.into_iter().map(|(json, _)| json).collect();
        records.iter().for_each(|json| set.note_read(json));
        Ok(Update::Revocations(records))
    }

    /// Sends an echo, and says whether every set is intact.
    async fn check(&mut self) -> Result<bool, Refusal> {
        let request = echo(&self.redis, &self.echo_channel);
        self.redis.run::<()>(&request).await?;
        for set in &mut self.sets {
            if !set.is_intact(&self.redis).await? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

fn echo(redis: &Redis, channel: &str) -> redis::Cmd {
    script(ECHO, &key_of(redis, 1)).arg(channel).take()
}

#[async_trait]
impl Subscription for Listener {
    async fn next(&mut self) -> Result<Update, Refusal> {
        if !self.is_caught_up {
            return self.read_page().await;
        }
        let patience = self.redis.timeout.min(LONGEST_SILENCE);
        let silent = |_| unavailable(problem("it has gone silent"));
        loop {
            if self.echo_due.is_none() && Instant::now() >= self.next_check {
                // Only a command's own timeout replaces its connection, so that gets to run out first.
                let limit = Instant::now() + LONGEST_SILENCE + CHECK_INTERVAL;
                if !timeout_at(limit, self.check()).await.map_err(silent)?? {
                    return Ok(Update::Lost);
                }
                self.next_check = Instant::now() + CHECK_INTERVAL;
                self.echo_due = Some(Instant::now() + patience);
            }
            let deadline = self.echo_due.unwrap_or(self.next_check);
            let message = match timeout_at(deadline, self.messages.next()).await {
                Ok(Some(message)) => message,
                Ok(None) => return Err(unavailable(problem("it closed the connection"))),
                Err(elapsed) if self.echo_due.is_some() => return Err(silent(elapsed)),
                Err(_) => continue,
            };
            let (channel, json) = (message.get_channel_name(), message.get_payload_bytes());
            match self.sets.iter_mut().find(|set| set.key == channel) {
                // Only new records are announced, so Redis had lost this one. Now that it is back, as
                // when a new replica reads past events, the next check would miss the loss.
                Some(set) if self.has_echoed && set.watches(json) => return Ok(Update::Lost),
                Some(set) => {
                    set.note_announced(json);
                    return Ok(Update::Revocations(vec![json.into()]));
                }
                None => (self.echo_due, self.has_echoed) = (None, true),
            }
        }
    }
}
