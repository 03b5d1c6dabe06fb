//! Where sessions are kept.

mod memory;
mod shared;

use std::time::Duration;

use async_trait::async_trait;
use tower_keycloak_core::Refusal;

pub use memory::MemorySessionStore;

/// Storage for browser sessions: a key-value map with expiry and compare-and-swap.
///
/// [`MemorySessionStore`], `Redis`, `Database` and `Store` implement it. Implement it yourself,
/// with `#[async_trait]`, to keep sessions somewhere else. Keys are digests and values are
/// encrypted, so someone who reads the store cannot take over a session.
///
/// Report a failure as [`Cause::Unavailable`](tower_keycloak_core::Cause::Unavailable). Never
/// report it as a missing value, which would log the user out. You can check an implementation with
/// the test kit's `conformance::session_store`.
///
/// Requires the `login` feature.
#[async_trait]
pub trait SessionStore: Send + Sync + 'static {
    /// Returns the key's value, or `None` if the key is missing or has expired.
    async fn get(&self, key: &str) -> Result<Option<Vec<u8>>, Refusal>;

    /// Writes `value`, to expire after `lifetime`, only if the key now holds `expected`. With
    /// `None`, the key must be missing or expired. Returns whether it wrote.
    ///
    /// The comparison and the write must be one atomic step.
    async fn swap(
        &self,
        key: &str,
        expected: Option<&[u8]>,
        value: &[u8],
        lifetime: Duration,
    ) -> Result<bool, Refusal>;

    /// Removes the key. A missing key is not an error.
    async fn remove(&self, key: &str) -> Result<(), Refusal>;
}
