use std::time::Duration;

use async_trait::async_trait;
use tower_keycloak_core::Refusal;
use tower_keycloak_core::dpop::ReplayStore;

use crate::Redis;

#[async_trait]
impl ReplayStore for Redis {
    async fn first_use(&self, id: &str, lifetime: Duration) -> Result<bool, Refusal> {
        let milliseconds = u64::try_from(lifetime.as_millis())
            .unwrap_or(u64::MAX)
            .max(1);
        let key = self.key(&format!("v1:proof:{id}"));
        self.run(
            redis::cmd("SET")
                .arg(key)
                .arg("")
                .arg("NX")
                .arg("PX")
                .arg(milliseconds),
        )
        .await
    }
}
