//! What PostgreSQL needs beyond sqlx's pool: getting over a failover, and working behind PgBouncer.

use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use futures_util::TryStreamExt;
use sqlx::pool::PoolConnection;
use sqlx::postgres::{PgArguments, PgConnectOptions, PgPoolOptions, PgRow};
use sqlx::{Connection, Either, Executor, PgConnection, PgPool, Row};

use crate::error::code_of;

const REPLACEMENT_INTERVAL: Duration = Duration::from_secs(2);
const READ_ONLY: &str = "25006";

/// sqlx sends these settings when it connects, and PostgreSQL notes where each came from. A pooler
/// has opened the server's connection itself, and applies them with `SET`.
const IS_DIRECT: &str = "SELECT count(*) = 3 FROM pg_settings \
     WHERE name IN ('client_encoding', 'DateStyle', 'TimeZone') AND source = 'client'";

type Query<'a> = sqlx::query::Query<'a, sqlx::Postgres, PgArguments>;

#[derive(Clone)]
pub(crate) struct Postgres {
    pool: PgPool,
    route: Arc<Route>,
}

/// What we have learned about the way to the server.
#[derive(Default)]
struct Route {
    is_direct: OnceLock<bool>,
    /// Connections from before this may lead to a former primary.
    changed_at: Mutex<Option<Instant>>,
}

impl Route {
    fn changed_at(&self) -> std::sync::MutexGuard<'_, Option<Instant>> {
        (self.changed_at.lock()).unwrap_or_else(PoisonError::into_inner)
    }
}

impl Postgres {
    pub(crate) fn at(url: &str) -> Option<Self> {
        // PgBouncer refuses a connection that sets this, and we read no floats.
        let options = url.parse::<PgConnectOptions>().ok()?;
        let options = options.extra_float_digits(None);
        let route = Arc::<Route>::default();
        let known = route.clone();
        // sqlx's own test comes before this hook, and would wait on each silent connection in turn.
        let pool = PgPoolOptions::new()
            .test_before_acquire(false)
            .before_acquire(move |connection, facts| {
                let is_old = known
                    .changed_at()
                    .is_some_and(|at| facts.age > at.elapsed());
                Box::pin(async move { Ok(!is_old && connection.ping().await.is_ok()) })
            });
        Some(Self {
            pool: pool.connect_lazy_with(options),
            route,
        })
    }

    pub(crate) fn with_pool(pool: PgPool) -> Self {
        Self {
            pool,
            route: Arc::default(),
        }
    }

    pub(crate) fn replace_connections(&self) {
        let mut changed_at = self.route.changed_at();
        // A server that is merely slow must not get a new connection for every query.
        if changed_at.is_none_or(|at| at.elapsed() > REPLACEMENT_INTERVAL) {
            *changed_at = Some(Instant::now());
        }
    }

    pub(crate) async fn borrow(&self) -> sqlx::Result<Borrowed> {
        Ok(Borrowed {
            connection: self.pool.acquire().await?,
            is_reusable: false,
        })
    }

    /// Returns the number of changed rows, and the rows of the result.
    pub(crate) async fn run(&self, query: Query<'_>) -> sqlx::Result<(u64, Vec<PgRow>)> {
        let mut borrowed = self.borrow().await?;
        let outcome = self.run_on(&mut borrowed.connection, query).await;
        match outcome.as_ref().err().and_then(code_of) {
            Some(code) if code == READ_ONLY => self.replace_connections(),
            _ => borrowed.is_reusable = true,
        }
        outcome
    }

    /// Behind a pooler, each transaction may get another of the server's connections, where a
    /// prepared statement is missing or is another client's. So there the statement has no name,
    /// and one transaction holds its preparing and its running together.
    async fn run_on(
        &self,
        connection: &mut PgConnection,
        query: Query<'_>,
    ) -> sqlx::Result<(u64, Vec<PgRow>)> {
        if self.is_direct(connection).await? {
            return collect(connection, query).await;
        }
        let mut transaction = connection.begin().await?;
        let outcome = collect(&mut transaction, query.persistent(false)).await?;
        transaction.commit().await?;
        Ok(outcome)
    }

    async fn is_direct(&self, connection: &mut PgConnection) -> sqlx::Result<bool> {
        if let Some(known) = self.route.is_direct.get() {
            return Ok(*known);
        }
        let is_direct = connection.fetch_one(IS_DIRECT).await?.try_get(0)?;
        Ok(*self.route.is_direct.get_or_init(|| is_direct))
    }
}

async fn collect(
    connection: &mut PgConnection,
    query: Query<'_>,
) -> sqlx::Result<(u64, Vec<PgRow>)> {
    let (mut changed, mut rows) = (0, Vec::new());
    let mut results = connection.fetch_many(query);
    while let Some(result) = results.try_next().await? {
        match result {
            Either::Left(done) => changed += done.rows_affected(),
            Either::Right(row) => rows.push(row),
        }
    }
    Ok((changed, rows))
}

/// A connection that is closed unless its work finished. Returned to the pool, an unresponsive
/// connection would occupy its slot for ever.
pub(crate) struct Borrowed {
    pub(crate) connection: PoolConnection<sqlx::Postgres>,
    pub(crate) is_reusable: bool,
}

impl Drop for Borrowed {
    fn drop(&mut self) {
        if !self.is_reusable {
            self.connection.close_on_drop();
        }
    }
}
