use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use tower_keycloak_core::ConfigError;
use tower_keycloak_core::internal::tidy;

#[cfg(feature = "postgres")]
use crate::postgres::Postgres;
use crate::state::Upkeep;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);

/// A pool of connections to PostgreSQL or SQLite. Clones share the pool.
///
/// Create it from a URL, or with `From` from your own sqlx pool. It stores accounts and
/// memberships. It can also hold what replicas share (sessions, revocations, rate limits and used
/// DPoP proofs), in tables that it creates at first use.
///
/// Requires the `postgres` or the `sqlite` feature.
///
/// ```
/// use tower_keycloak::Database;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # #[cfg(feature = "sqlite")]
/// let database = Database::new("sqlite::memory:")?;
/// # Ok(()) }
/// ```
#[doc(alias = "PostgreSQL", alias = "SQLite", alias = "sqlx")]
#[derive(Clone)]
pub struct Database {
    pub(crate) pool: Pool,
    pub(crate) timeout: Duration,
    pub(crate) upkeep: Arc<Upkeep>,
    /// sqlx does not show this option.
    has_memory_mode: bool,
}

#[derive(Clone)]
pub(crate) enum Pool {
    #[cfg(feature = "postgres")]
    Postgres(Postgres),
    #[cfg(feature = "sqlite")]
    Sqlite(sqlx::SqlitePool),
}

impl Database {
    /// Creates a pool from a `postgres://` URL, `sqlite:PATH` or `sqlite::memory:`. Call it inside
    /// a tokio runtime.
    ///
    /// It connects at first use, so a service can start while its database is down. A missing
    /// SQLite file is created.
    ///
    /// # Errors
    ///
    /// Fails if the URL is not valid, or if the cargo feature for its database is off.
    pub fn new(url: &str) -> Result<Self, ConfigError> {
        let url = tidy(url);
        let pool = match url.split_once(':') {
            #[cfg(feature = "postgres")]
            Some(("postgres" | "postgresql", _)) => Postgres::at(url).map(Pool::Postgres),
            #[cfg(feature = "sqlite")]
            Some(("sqlite", _)) => sqlite(url).map(Pool::Sqlite),
            _ => None,
        };
        let with_pool = |pool| Self {
            has_memory_mode: url.starts_with("sqlite") && url.contains("mode=memory"),
            ..Self::with_pool(pool)
        };
        // The parser's error may quote the URL, and so its password.
        pool.map(with_pool).ok_or_else(|| {
            ConfigError::new(
                "Database::new",
                "must look like postgres://user:password@host/name or sqlite:PATH, with that cargo feature on",
            )
        })
    }

    /// Sets how long a query may take, including the wait for a connection. The default is five
    /// seconds.
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    pub(crate) fn is_in_memory(&self) -> bool {
        match &self.pool {
            _ if self.has_memory_mode => true,
            #[cfg(feature = "postgres")]
            Pool::Postgres(_) => false,
            // sqlx gives such a database a made-up file name.
            #[cfg(feature = "sqlite")]
            Pool::Sqlite(pool) => {
                let options = pool.connect_options();
                let name = options.get_filename().to_string_lossy();
                name.contains("sqlx-in-memory") || name == ":memory:"
            }
        }
    }

    fn with_pool(pool: Pool) -> Self {
        Self {
            pool,
            timeout: DEFAULT_TIMEOUT,
            upkeep: Arc::default(),
            has_memory_mode: false,
        }
    }

    /// The one of two texts that is in this database's dialect.
    pub(crate) fn pick<T>(&self, postgres: T, sqlite: T) -> T {
        let is_postgres = match self.pool {
            #[cfg(feature = "postgres")]
            Pool::Postgres(_) => true,
            #[cfg(feature = "sqlite")]
            Pool::Sqlite(_) => false,
        };
        if is_postgres { postgres } else { sqlite }
    }
}

/// One connection that is never closed: SQLite has one writer anyway, and a database in memory
/// ends with its connection.
#[cfg(feature = "sqlite")]
fn sqlite(url: &str) -> Option<sqlx::SqlitePool> {
    use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions};
    let options: SqliteConnectOptions = url.parse().ok()?;
    let options = options
        .create_if_missing(true)
        .journal_mode(SqliteJournalMode::Wal);
    // Skip sqlx's connection test, since a request that is cancelled during it would close the
    // connection.
    let pool = SqlitePoolOptions::new()
        .max_connections(1)
        .idle_timeout(None)
        .max_lifetime(None)
        .test_before_acquire(false);
    Some(pool.connect_lazy_with(options))
}

#[cfg(feature = "postgres")]
impl From<sqlx::PgPool> for Database {
    fn from(pool: sqlx::PgPool) -> Self {
        Self::with_pool(Pool::Postgres(Postgres::with_pool(pool)))
    }
}

#[cfg(feature = "sqlite")]
impl From<sqlx::SqlitePool> for Database {
    fn from(pool: sqlx::SqlitePool) -> Self {
        Self::with_pool(Pool::Sqlite(pool))
    }
}

/// Leaves out the pool, whose own `Debug` output shows the password.
impl fmt::Debug for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Database").finish_non_exhaustive()
    }
}
