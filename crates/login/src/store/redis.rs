use std::time::Duration;

use async_trait::async_trait;
use redis::cmd;
use tower_keycloak_core::Refusal;
use tower_keycloak_revocation::Redis;

use super::SessionStore;

const SWAP: &str = r"
    if redis.call('GET', KEYS[1]) ~= (ARGV[3] or false) then return 0 end
    redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
    return 1";

#[async_trait]
impl SessionStore for Redis {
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
        let milliseconds = u64::try_from(lifetime.as_millis())
            .unwrap_or(u64::MAX)
            .max(1);
        self.run(
            cmd("EVAL")
                .arg(SWAP)
                .arg(1)
                .arg(self.key(key))
                .arg(value)
                .arg(milliseconds)
                .arg(expected),
        )
        .await
    }

    async fn remove(&self, key: &str) -> Result<(), Refusal> {
        self.run(cmd("DEL").arg(self.key(key))).await
    }
}
