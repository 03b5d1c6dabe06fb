//! Queries in the SQL that both databases speak, so that each store is written once.

use std::fmt;
use std::time::Duration;

use sqlx::Row as _;
use tower_keycloak_core::{Cause, Refusal};

use crate::Database;
use crate::database::Pool;

const TIMEOUT: Duration = Duration::from_secs(5);

/// A parameter.
#[derive(Debug, Clone, Copy)]
pub enum Value<'a> {
    /// `TEXT`, or `NULL`.
    Text(Option<&'a str>),
    /// `BIGINT`.
    Integer(i64),
    /// `BOOLEAN`.
    Flag(bool),
}

impl<'a> From<&'a str> for Value<'a> {
    fn from(text: &'a str) -> Self {
        Self::Text(Some(text))
    }
}

/// A query that failed.
#[derive(Debug, thiserror::Error)]
pub enum SqlError {
    /// A unique index refused it.
    #[error("a unique constraint was violated")]
    Duplicate,
    /// Anything else.
    #[error("{0}")]
    Other(String),
}

impl From<sqlx::Error> for SqlError {
    fn from(error: sqlx::Error) -> Self {
        match error.as_database_error() {
            Some(refused) if refused.is_unique_violation() => Self::Duplicate,
            _ => Self::Other(error.to_string()),
        }
    }
}

impl From<SqlError> for Refusal {
    fn from(error: SqlError) -> Self {
        Self::new(Cause::Unavailable).with_detail(format!("database: {error}"))
    }
}

/// From [`query`].
pub struct Query<'a> {
    database: &'a Database,
    sql: &'static str,
    values: &'a [Value<'a>],
}

/// The SQL is a constant, so users' text can only be a parameter: `$1`, `$2`, and so on.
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
            })
    };
}

impl Query<'_> {
    /// How many rows it changed.
    pub async fn execute(self) -> Result<u64, SqlError> {
        Ok(on_either!(Pool, &self.database.0, |pool| in_time(
            bound!(self).execute(pool)
        )
        .await?
        .rows_affected()))
    }

    /// Every row.
    pub async fn fetch(self) -> Result<Vec<Row>, SqlError> {
        Ok(on_either!(Pool, &self.database.0, |pool| {
            in_time(bound!(self).fetch_all(pool))
                .await?
                .into_iter()
                .map(|row| Row(row.into()))
                .collect()
        }))
    }
}

async fn in_time<T>(work: impl Future<Output = Result<T, sqlx::Error>>) -> Result<T, SqlError> {
    let outcome = tokio::time::timeout(TIMEOUT, work).await;
    Ok(outcome.map_err(|_| SqlError::Other(format!("no answer within {TIMEOUT:?}")))??)
}

/// A row of a result.
pub struct Row(AnyRow);

enum AnyRow {
    #[cfg(feature = "postgres")]
    Postgres(sqlx::postgres::PgRow),
    #[cfg(feature = "sqlite")]
    Sqlite(sqlx::sqlite::SqliteRow),
}

#[cfg(feature = "postgres")]
impl From<sqlx::postgres::PgRow> for AnyRow {
    fn from(row: sqlx::postgres::PgRow) -> Self {
        Self::Postgres(row)
    }
}

#[cfg(feature = "sqlite")]
impl From<sqlx::sqlite::SqliteRow> for AnyRow {
    fn from(row: sqlx::sqlite::SqliteRow) -> Self {
        Self::Sqlite(row)
    }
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
