#[cfg(any(feature = "postgres", feature = "sqlite"))]
mod sql;

use async_trait::async_trait;
use tower_keycloak_core::Identity;
use tower_keycloak_core::Refusal;
use uuid::Uuid;

#[cfg(any(feature = "postgres", feature = "sqlite"))]
pub use sql::SqlUserStore;

use crate::Account;

/// Where accounts are kept. Implement it over your own table with `#[async_trait]`, and check it
/// with the test kit's `conformance::user_store`.
///
/// Report a failure as [`Cause::Unavailable`](tower_keycloak_core::Cause::Unavailable), never as
/// a missing account.
#[async_trait]
pub trait UserStore: Send + Sync + 'static {
    /// The account with this key.
    async fn find(&self, key: AccountKey<'_>) -> Result<Option<Account>, Refusal>;

    /// Adds an account, unless its id, address, link or legacy id is taken.
    async fn insert(&self, account: &Account) -> Result<Written, Refusal>;

    /// Replaces the account if the stored version is still `account.version`, and stores the next
    /// version, as one atomic step.
    async fn update(&self, account: &Account) -> Result<Written, Refusal>;

    /// Up to `limit` accounts in the order of their ids, from after this one.
    async fn page(
        &self,
        which: Selection,
        after: Option<Uuid>,
        limit: u32,
    ) -> Result<Vec<Account>, Refusal>;

    /// How many accounts there are.
    async fn count(&self) -> Result<u64, Refusal>;
}

/// A way to find one account. A store must know every one, so there will be no more.
#[derive(Debug, Clone, Copy)]
pub enum AccountKey<'a> {
    /// By [`Account::id`].
    Id(Uuid),
    /// By address. It is given in lower case, and matches in any.
    Email(&'a str),
    /// By [`Account::link`].
    Link(&'a Identity),
    /// By [`Account::legacy_id`].
    LegacyId(&'a str),
}

/// Which accounts to page through. A store must know every choice, so there will be no more.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Selection {
    /// Every one.
    All,
    /// Those with [`Account::needs_sync`].
    NeedingSync,
}

/// What became of a write.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[must_use]
#[non_exhaustive]
pub enum Written {
    /// It was made.
    Done,
    /// Another account has one of its unique values.
    Taken,
    /// The stored version is another one.
    Stale,
}
