//! This service's own tables, in PostgreSQL or SQLite.

use std::error::Error;

use sqlx::AnyPool;
use sqlx::any::AnyPoolOptions;
use tower_keycloak::{Cause, Refusal};

const TABLES: &str = "
    CREATE TABLE IF NOT EXISTS workspaces (id TEXT PRIMARY KEY, name TEXT NOT NULL, slug TEXT NOT NULL UNIQUE, auth TEXT NOT NULL);
    CREATE TABLE IF NOT EXISTS secrets (workspace TEXT NOT NULL REFERENCES workspaces, key TEXT NOT NULL, value TEXT NOT NULL, PRIMARY KEY (workspace, key))";

/// Connects, and creates the tables. A SQLite file must exist already.
pub async fn open(url: &str) -> Result<AnyPool, Box<dyn Error>> {
    let pool = connect(url).await;
    let pool = pool.map_err(|error| format!("DATABASE_URL: {error}"))?;
    if let Err(error) = sqlx::raw_sql(TABLES).execute(&pool).await {
        // They may be there: made by another replica just now, or by a role with more rights.
        let probe = sqlx::raw_sql("SELECT 1 FROM workspaces, secrets LIMIT 1");
        let probe = probe.execute(&pool).await;
        probe.map_err(|_| format!("the tables could not be created: {error}"))?;
    }
    Ok(pool)
}

async fn connect(url: &str) -> Result<AnyPool, sqlx::Error> {
    sqlx::any::install_default_drivers();
    if !url.starts_with("sqlite:") {
        return AnyPool::connect(url).await;
    }
    // SQLite has one writer anyway, and a database in memory ends with its connection.
    let options = AnyPoolOptions::new()
        .max_connections(1)
        .idle_timeout(None)
        .max_lifetime(None)
        .test_before_acquire(false);
    options.connect(url).await
}

/// Returns the answer to a failed query.
pub fn refusal(error: sqlx::Error) -> Refusal {
    match (&error, error.as_database_error()) {
        (sqlx::Error::RowNotFound, _) => Refusal::new(Cause::NotFound),
        (_, Some(refused)) if refused.is_foreign_key_violation() => Refusal::new(Cause::NotFound),
        (_, Some(refused)) if refused.is_unique_violation() => {
            Refusal::new(Cause::Conflict).with_message("That name is taken")
        }
        // PostgreSQL's "character not in repertoire".
        (_, Some(refused)) if refused.code().as_deref() == Some("22021") => {
            Refusal::new(Cause::BadRequest).with_message("Text must not contain a NUL character")
        }
        _ => Refusal::new(Cause::Unavailable)
            .with_message("The database is unavailable")
            .with_detail(error.to_string()),
    }
}
