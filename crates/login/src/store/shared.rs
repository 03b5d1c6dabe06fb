//! Sessions in the stores that replicas share.

use std::time::Duration;

use async_trait::async_trait;
use tower_keycloak_core::internal::store::Backend;
use tower_keycloak_core::{Refusal, Store};

use super::SessionStore;

/// Not a blanket implementation, which would put a hidden trait into the documented API.
macro_rules! keeps_sessions {
    ($store:ty, $backend:expr) => {
        #[async_trait]
        impl SessionStore for $store {
            async fn get(&self, key: &str) -> Result<Option<Vec<u8>>, Refusal> {
                Backend::get($backend(self), key).await
            }

            async fn swap(
                &self,
                key: &str,
                expected: Option<&[u8]>,
                value: &[u8],
                lifetime: Duration,
            ) -> Result<bool, Refusal> {
                Backend::swap($backend(self), key, expected, value, lifetime).await
            }

            async fn remove(&self, key: &str) -> Result<(), Refusal> {
                Backend::remove($backend(self), key).await
            }
        }
    };
}

keeps_sessions!(Store, Store::backend);
#[cfg(feature = "redis")]
keeps_sessions!(tower_keycloak_redis::Redis, std::convert::identity);
#[cfg(any(feature = "postgres", feature = "sqlite"))]
keeps_sessions!(tower_keycloak_sql::Database, std::convert::identity);
