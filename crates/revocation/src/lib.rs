//! Revocation sources, which tell the [`RevocationList`] of every replica which sessions and tokens
//! have ended.
//!
//! Applications use this crate through `tower_keycloak::revocation`.

mod backchannel;
mod handle;
mod poller;
mod sharing;

use tower_keycloak_core::ConfigError;
use tower_keycloak_core::internal::Realm;
use tower_keycloak_core::revocation::RevocationList;

pub use backchannel::BackchannelLogout;
pub use handle::{FeedHandle, FeedStatus};
pub use poller::EventPoller;
#[doc(hidden)]
pub use poller::TenantPoller;
#[cfg(feature = "redis")]
pub use sharing::RedisSharing;
pub use sharing::RevocationSharing;
#[cfg(feature = "redis")]
pub use tower_keycloak_redis::Redis;

fn list_of(realm: &Realm) -> Result<RevocationList, ConfigError> {
    let missing = || {
        ConfigError::new(
            "Config::revocations",
            "is not set; a revocation source needs a list to add to",
        )
    };
    realm.revocations.clone().ok_or_else(missing)
}
