//! Where sessions are kept.

mod memory;
mod shared;

use std::time::Duration;

use async_trait::async_trait;
use tower_keycloak_core::Refusal;

pub use memory::MemorySessionStore;

/// A map with expiry and atomic writes. Keys are digests and values are encrypted, so a store
/// never holds anything that opens a session.
///
/// Report a failure as [`Cause::Unavailable`](tower_keycloak_core::Cause::Unavailable), never as
/// a missing value, and check an implementation with the test kit's `conformance::session_store`.
#[async_trait]
pub trait SessionStore: Send + Sync + 'static {
    /// The value, unless it has expired.
    async fn get(&self, key: &str) -> Result<Option<Vec<u8>>, Refusal>;

    /// Writes `value` only if the key holds `expected`, or with `None` holds nothing, as one
    /// atomic step. Says whether it wrote.
    async fn swap(
        &self,
        key: &str,
        expected: Option<&[u8]>,
        value: &[u8],
        lifetime: Duration,
    ) -> Result<bool, Refusal>;

    /// Removes the key, if it is there.
    async fn remove(&self, key: &str) -> Result<(), Refusal>;
}
