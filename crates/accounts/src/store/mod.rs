mod search;
#[cfg(any(feature = "postgres", feature = "sqlite"))]
mod sql;

use async_trait::async_trait;
use tower_keycloak_core::Identity;
use tower_keycloak_core::Refusal;
use uuid::Uuid;

#[cfg(any(feature = "postgres", feature = "sqlite"))]
pub use sql::SqlUserStore;

use self::search::{BATCH_SIZE, SearchWords};
use crate::Account;

/// The storage for accounts. Implement it with `#[async_trait]` to keep them in a table of your
/// own, and check it with the test kit's `conformance::user_store`.
///
/// Report a failure as [`Cause::Unavailable`](tower_keycloak_core::Cause::Unavailable), and never
/// as a missing account, which could create a second one. Requires the `accounts` feature.
#[doc(alias = "repository")]
#[async_trait]
pub trait UserStore: Send + Sync + 'static {
    /// Returns the account with this key, if there is one.
    async fn find(&self, key: AccountKey<'_>) -> Result<Option<Account>, Refusal>;

    /// Adds an account. Returns [`Written::Taken`] if another one has its id, e-mail address, link
    /// or legacy id.
    async fn insert(&self, account: &Account) -> Result<Written, Refusal>;

    /// Replaces the account and increments its version, in one atomic step. Returns
    /// [`Written::Stale`] if the stored version is no longer `account.version`, and
    /// [`Written::Taken`] if another account has one of its unique values.
    async fn update(&self, account: &Account) -> Result<Written, Refusal>;

    /// Returns up to `limit` accounts in the order of their ids, starting after the id `after`.
    async fn page(
        &self,
        which: Selection,
        after: Option<Uuid>,
        limit: u32,
    ) -> Result<Vec<Account>, Refusal>;

    /// Returns the number of accounts.
    async fn count(&self) -> Result<u64, Refusal>;

    /// Returns the first `limit` accounts after the id `after` that match `text`, in the order of
    /// [`page`](Self::page). [`Accounts::search`](crate::Accounts::search) says what matches.
    ///
    /// The default reads pages until it has enough matches, so a search that finds little reads
    /// every account. Override it if your table is large and your database can do the work.
    async fn search(
        &self,
        text: &str,
        after: Option<Uuid>,
        limit: u32,
    ) -> Result<Vec<Account>, Refusal> {
        let candidates = |after| self.page(Selection::All, after, BATCH_SIZE);
        let words = SearchWords::new(text);
        words.first_matches(after, limit, candidates).await
    }
}

/// A unique key by which to find an account. Every store must handle every key, so none will be
/// added.
#[derive(Debug, Clone, Copy)]
pub enum AccountKey<'a> {
    /// The [`Account::id`].
    Id(Uuid),
    /// The e-mail address. It is given in lower case, and must match a stored one in any case.
    Email(&'a str),
    /// The [`Account::link`].
    Link(&'a Identity),
    /// The [`Account::legacy_id`].
    LegacyId(&'a str),
}

/// The accounts that [`UserStore::page`] returns. Every store must handle every choice, so none
/// will be added.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Selection {
    /// Every account.
    All,
    /// The accounts that have [`Account::needs_sync`] set.
    NeedingSync,
}

/// The result of a write to a [`UserStore`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[must_use]
#[non_exhaustive]
pub enum Written {
    /// The account was stored.
    Done,
    /// Nothing was stored, because another account has one of this account's unique values.
    Taken,
    /// Nothing was stored, because the account has changed since it was read.
    Stale,
}
