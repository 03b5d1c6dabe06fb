//! What PostgreSQL needs beyond sqlx's pool: getting over a failover, and working behind PgBouncer.

use std::sync::{Arc, OnceLock};

use futures_util::TryStreamExt;
use sqlx::postgres::{PgArguments, PgConnectOptions, PgRow};
use sqlx::{Connection, Either, Executor, PgConnection, PgPool, Row};

use crate::connections::{Borrowed, Connections, Test};
use crate::error::code_of;

const READ_ONLY: &str = "25006";

/// sqlx sends these settings when it connects, and PostgreSQL notes where each came from. A pooler
/// has opened the server's connection itself, and applies them with `SET`.
const IS_DIRECT: &str = "SELECT count(*) = 3 FROM pg_settings \
     WHERE name IN ('client_encoding', 'DateStyle', 'TimeZone') AND source = 'client'";

type Query<'a> = sqlx::query::Query<'a, sqlx::Postgres, PgArguments>;

#[derive(Clone)]
pub(crate) struct Postgres {
    source: Source,
    /// Whether there is no pooler in between, once we know.
    is_direct: Arc<OnceLock<bool>>,
}

#[derive(Clone)]
enum Source {
    Own(Arc<Connections>),
    UsersPool(PgPool),
}

impl Postgres {
    pub(crate) fn at(url: &str) -> Option<Self> {
        // PgBouncer refuses a connection that sets this, and we read no floats.
        let options = url.parse::<PgConnectOptions>().ok()?;
        let opener = PgPool::connect_lazy_with(options.extra_float_digits(None));
        Some(Self {
            source: Source::Own(Arc::new(Connections::opened_by(opener))),
            is_direct: Arc::default(),
        })
    }

    pub(crate) fn with_pool(pool: PgPool) -> Self {
        Self {
            source: Source::UsersPool(pool),
            is_direct: Arc::default(),
        }
    }

    pub(crate) fn replace_connections(&self) {
        if let Source::Own(connections) = &self.source {
            connections.replace();
        }
    }

    pub(crate) async fn borrow(&self, test: Test) -> sqlx::Result<Borrowed<'_>> {
        match &self.source {
            Source::Own(connections) => connections.borrow(test).await,
            Source::UsersPool(pool) => Borrowed::from_pool(pool).await,
        }
    }

    /// Returns the number of rows that the query changed, and the rows that it gave.
    ///
    /// The server may have closed an idle connection. A read finds that out and is sent again, so
    /// it usually takes one round trip. A write must not be made twice, so a ping goes first.
    pub(crate) async fn run<'q>(
        &self,
        sql: &str,
        query: impl Fn() -> Query<'q>,
    ) -> sqlx::Result<(u64, Vec<PgRow>)> {
        let mut test = match sql.starts_with("SELECT ") {
            true => Test::Skip,
            false => Test::Ping,
        };
        loop {
            let mut borrowed = self.borrow(test).await?;
            let outcome = self.run_on(borrowed.connection(), query()).await;
            if (outcome.as_ref().err().and_then(code_of)).is_some_and(|code| code == READ_ONLY) {
                self.replace_connections();
            // After an error, the ping also sends the rollback that sqlx has only queued.
            } else if outcome.is_ok() || borrowed.connection().ping().await.is_ok() {
                borrowed.give_back();
            } else if test == Test::Skip {
                test = Test::Ping;
                continue;
            }
            return outcome;
        }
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
        if let Some(known) = self.is_direct.get() {
            return Ok(*known);
        }
        let is_direct = connection.fetch_one(IS_DIRECT).await?.try_get(0)?;
        Ok(*self.is_direct.get_or_init(|| is_direct))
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
