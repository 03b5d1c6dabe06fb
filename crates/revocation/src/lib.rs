//! Feeds that tell a [`RevocationList`] what has ended, on every replica.
//!
//! Applications use this crate through `tower_keycloak::revocation`.

mod backchannel;
#[cfg(feature = "redis")]
mod connection;
mod handle;
mod poller;
#[cfg(feature = "redis")]
mod replays;
#[cfg(feature = "redis")]
mod sharing;

use tower_keycloak_core::ConfigError;
use tower_keycloak_core::internal::Realm;
use tower_keycloak_core::revocation::RevocationList;

pub use backchannel::BackchannelLogout;
#[cfg(feature = "redis")]
pub use connection::Redis;
pub use handle::{FeedHandle, FeedStatus};
pub use poller::EventPoller;
#[cfg(feature = "redis")]
pub use sharing::RedisSharing;

fn list_of(realm: &Realm) -> Result<RevocationList, ConfigError> {
    let missing = || {
        ConfigError::new(
            "Config::revocations",
            "is not set; a feed needs a list to add to",
        )
    };
    realm.revocations.clone().ok_or_else(missing)
}
