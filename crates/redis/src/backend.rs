//! Each operation is one command on one key, so it is atomic, and works on a cluster.

use std::time::Duration;

use async_trait::async_trait;
use redis::{Cmd, cmd};
use tower_keycloak_core::dpop::ReplayStore;
use tower_keycloak_core::internal::store::{
    Backend, StoredRevocation, Subscription, first_use, whole_milliseconds,
};
use tower_keycloak_core::{Refusal, Store};

use crate::{Redis, revocations};

const SWAP: &str = r"
    if redis.call('GET', KEYS[1]) ~= ARGV[3] then return 0 end
    redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
    return 1";

const COUNT_ATTEMPT: &str = r"
    local left = math.max(redis.call('PTTL', KEYS[1]), 0)
    if left > tonumber(ARGV[2]) then return left - ARGV[2] end
    redis.call('SET', KEYS[1], '', 'PX', left + ARGV[1])
    return false";

pub(crate) fn script(source: &str, key: &str) -> Cmd {
    cmd("EVAL").arg(source).arg(1).arg(key).take()
}

#[async_trait]
impl Backend for Redis {
    fn name(&self) -> &'static str {
        "redis"
    }

    async fn get(&self, key: &str) -> Result<Option<Vec<u8>>, Refusal> {
        self.run(cmd("GET").arg(self.key(key))).await
    }

    async fn swap(
        &self,
        key: &str,
        expected: Option<&[u8]>,
        value: &[u8],
        lifetime: Duration,
    ) -> Result<bool, Refusal> {
        let (key, lifetime) = (self.key(key), whole_milliseconds(lifetime));
        let command = match expected {
            Some(old) => script(SWAP, &key).arg((value, lifetime, old)).take(),
            None => cmd("SET").arg((key, value, "NX", "PX", lifetime)).take(),
        };
        self.run(&command).await
    }

    async fn remove(&self, key: &str) -> Result<(), Refusal> {
        self.run(cmd("DEL").arg(self.key(key))).await
    }

    async fn count_attempt(
        &self,
        key: &str,
        cost: Duration,
        tolerance: Duration,
    ) -> Result<Option<Duration>, Refusal> {
        let mut command = script(COUNT_ATTEMPT, &self.key(key));
        command.arg((whole_milliseconds(cost), whole_milliseconds(tolerance)));
        let wait: Option<u64> = self.run(&command).await?;
        Ok(wait.map(Duration::from_millis))
    }

    async fn save_revocations(
        &self,
        format: u8,
        revocations: &[StoredRevocation],
        now: u64,
    ) -> Result<(), Refusal> {
        revocations::save(self, format, revocations, now).await
    }

    async fn subscribe(&self, formats: &[u8]) -> Result<Box<dyn Subscription>, Refusal> {
        Ok(Box::new(revocations::Listener::start(self, formats).await?))
    }
}

#[async_trait]
impl ReplayStore for Redis {
    async fn first_use(&self, id: &str, lifetime: Duration) -> Result<bool, Refusal> {
        first_use(self, id, lifetime).await
    }
}

impl From<Redis> for Store {
    fn from(redis: Redis) -> Self {
        Self::new(redis)
    }
}
