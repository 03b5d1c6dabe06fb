use std::borrow::Cow;

use tower_keycloak_core::{Cause, Refusal};

/// A query that failed.
#[derive(Debug, thiserror::Error)]
pub enum SqlError {
    /// A unique index refused it.
    #[error("a unique constraint was violated")]
    Duplicate,
    /// The database or its driver reported another error.
    #[error("{0}{advice}", advice = advice_on(.0))]
    Failed(#[source] sqlx::Error),
    /// Anything else.
    #[error("{0}")]
    Other(String),
}

/// The database's own code for an error: on PostgreSQL, its SQLSTATE.
pub(crate) fn code_of(error: &sqlx::Error) -> Option<Cow<'_, str>> {
    error.as_database_error()?.code()
}

fn advice_on(error: &sqlx::Error) -> &'static str {
    match code_of(error).as_deref() {
        // A prepared statement that exists already, or does not exist.
        Some("42P05" | "26000") => {
            "; behind PgBouncer, set its max_prepared_statements above 0, \
             or take `timezone` out of its line for this database"
        }
        Some("08P01") if error.to_string().contains("extra_float_digits") => {
            "; add that to PgBouncer's ignore_startup_parameters"
        }
        _ => "",
    }
}

impl From<sqlx::Error> for SqlError {
    fn from(error: sqlx::Error) -> Self {
        match error.as_database_error() {
            Some(refused) if refused.is_unique_violation() => Self::Duplicate,
            _ => Self::Failed(error),
        }
    }
}

impl From<SqlError> for Refusal {
    fn from(error: SqlError) -> Self {
        let refusal = Self::new(Cause::Unavailable).with_detail(format!("database: {error}"));
        match error {
            SqlError::Failed(source) => refusal.with_source(source),
            _ => refusal,
        }
    }
}
