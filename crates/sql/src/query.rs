//! Queries in the SQL that both databases speak, so that each store is written once.

use std::fmt;

use sqlx::Row as _;

use crate::Database;
use crate::database::Pool;
use crate::error::SqlError;

/// A parameter.
#[derive(Debug, Clone, Copy)]
pub enum Value<'a> {
    /// `TEXT`, or `NULL`.
    Text(Option<&'a str>),
    /// `BIGINT`.
    Integer(i64),
    /// `BOOLEAN`.
    Flag(bool),
    /// `BYTEA` or `BLOB`.
    Bytes(&'a [u8]),
}

impl<'a> From<&'a str> for Value<'a> {
    fn from(text: &'a str) -> Self {
        Self::Text(Some(text))
    }
}

/// A query with its parameters, from [`query`].
pub struct Query<'a> {
    database: &'a Database,
    sql: &'static str,
    values: &'a [Value<'a>],
}

/// Prepares a query. The SQL is a constant, so users' text can only be a parameter: `$1`, `$2`, and
/// so on.
pub fn query<'a>(database: &'a Database, sql: &'static str, values: &'a [Value<'a>]) -> Query<'a> {
    Query {
        database,
        sql,
        values,
    }
}

macro_rules! bound {
    ($query:expr) => {
        $query
            .values
            .iter()
            .fold(sqlx::query($query.sql), |query, value| match *value {
                Value::Text(text) => query.bind(text),
                Value::Integer(number) => query.bind(number),
                Value::Flag(flag) => query.bind(flag),
                Value::Bytes(bytes) => query.bind(bytes),
            })
    };
}

impl Query<'_> {
    /// Runs the query, and returns how many rows it changed.
    pub async fn execute(self) -> Result<u64, SqlError> {
        self.database
            .in_time(async {
                Ok(match &self.database.pool {
                    #[cfg(feature = "postgres")]
                    Pool::Postgres(postgres) => postgres.run(self.sql, || bound!(self)).await?.0,
                    #[cfg(feature = "sqlite")]
                    Pool::Sqlite(pool) => bound!(self).execute(pool).await?.rows_affected(),
                })
            })
            .await
    }

    /// Runs the query, and returns all of its rows.
    pub async fn fetch(self) -> Result<Vec<Row>, SqlError> {
        self.database
            .in_time(async {
                Ok(match &self.database.pool {
                    #[cfg(feature = "postgres")]
                    Pool::Postgres(postgres) => {
                        let (_, rows) = postgres.run(self.sql, || bound!(self)).await?;
                        rows.into_iter().map(AnyRow::Postgres).map(Row).collect()
                    }
                    #[cfg(feature = "sqlite")]
                    Pool::Sqlite(pool) => {
                        let rows = bound!(self).fetch_all(pool).await?;
                        rows.into_iter().map(AnyRow::Sqlite).map(Row).collect()
                    }
                })
            })
            .await
    }
}

impl Database {
    pub(crate) async fn in_time<T, E: From<SqlError>>(
        &self,
        work: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        let outcome = tokio::time::timeout(self.timeout, work).await;
        outcome.unwrap_or_else(|_| {
            match &self.pool {
                // If one connection has gone silent, the idle ones probably have too.
                #[cfg(feature = "postgres")]
                Pool::Postgres(postgres) => postgres.replace_connections(),
                #[cfg(feature = "sqlite")]
                Pool::Sqlite(_) => {}
            }
            Err(SqlError::Other(format!("no answer within {:?}", self.timeout)).into())
        })
    }
}

/// A row of a result.
pub struct Row(AnyRow);

enum AnyRow {
    #[cfg(feature = "postgres")]
    Postgres(sqlx::postgres::PgRow),
    #[cfg(feature = "sqlite")]
    Sqlite(sqlx::sqlite::SqliteRow),
}

impl Row {
    /// A `TEXT` column.
    pub fn text(&self, column: &str) -> Result<Option<String>, SqlError> {
        Ok(on_either!(AnyRow, &self.0, |row| row.try_get(column))?)
    }

    /// A `BIGINT` column.
    pub fn integer(&self, column: &str) -> Result<Option<i64>, SqlError> {
        Ok(on_either!(AnyRow, &self.0, |row| row.try_get(column))?)
    }

    /// A `BYTEA` or `BLOB` column that is not null.
    pub fn bytes(&self, column: &str) -> Result<Vec<u8>, SqlError> {
        Ok(on_either!(AnyRow, &self.0, |row| row.try_get(column))?)
    }

    /// A `BOOLEAN` column that is not null.
    pub fn flag(&self, column: &str) -> Result<bool, SqlError> {
        Ok(on_either!(AnyRow, &self.0, |row| row.try_get(column))?)
    }
}

impl fmt::Debug for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Row").finish_non_exhaustive()
    }
}

impl fmt::Debug for Query<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Query").field(&self.sql).finish()
    }
}
