//! The examples' own tables, on whichever database `DATABASE_URL` names.

use sqlx::AnyPool;
use sqlx::any::AnyPoolOptions;
use tower_keycloak::{Cause, Refusal};

/// Connects, and runs `tables`.
pub async fn open(url: &str, tables: &'static str) -> crate::Result<AnyPool> {
    sqlx::any::install_default_drivers();
    let pool = match url.strip_prefix("sqlite:") {
        // A database in memory lasts only as long as its one connection.
        Some(_) => {
            let options = AnyPoolOptions::new()
                .max_connections(1)
                .idle_timeout(None)
                .max_lifetime(None)
                .test_before_acquire(false);
            options
                .connect(&if url.contains(['?']) || url.contains(":memory:") {
                    url.into()
                } else {
                    format!("{url}?mode=rwc")
                })
                .await?
        }
        None => AnyPool::connect(url).await.map_err(with_advice)?,
    };
    match sqlx::raw_sql(tables).execute(&pool).await {
        // PostgreSQL wants the right to create a table even if it exists.
        Err(sqlx::Error::Database(refused)) if refused.code().as_deref() == Some("42501") => {
            eprintln!("the tables of this example must exist already: {refused}");
        }
        outcome => outcome.map(|_| ())?,
    }
    Ok(pool)
}

fn with_advice(error: sqlx::Error) -> String {
    match error.to_string() {
        words if words.contains("extra_float_digits") => {
            format!("{words}; add that to PgBouncer's ignore_startup_parameters")
        }
        words => words,
    }
}

/// The answer to a failed query.
pub fn refusal(error: sqlx::Error) -> Refusal {
    match (&error, error.as_database_error()) {
        (sqlx::Error::RowNotFound, _) => Refusal::new(Cause::NotFound),
        (_, Some(refused)) if refused.is_foreign_key_violation() => Refusal::new(Cause::NotFound),
        (_, Some(refused)) if refused.is_unique_violation() => {
            Refusal::new(Cause::Conflict).with_message("That name is taken")
        }
        _ => Refusal::new(Cause::Unavailable).with_detail(error.to_string()),
    }
}
