//! This service's own tables, in the same PostgreSQL or SQLite database as the library's.

use std::error::Error;

use sqlx::AnyPool;
use sqlx::any::AnyPoolOptions;
use tower_keycloak::{Cause, Refusal, Variables};

/// Unlike `sqlite::memory:`, this is one database for the library's connection and ours. The foreign
/// keys to its table of users need that.
const IN_MEMORY: &str = "sqlite:/project-review?vfs=memdb";

pub fn url(variables: &Variables) -> &str {
    match variables.get("DATABASE_URL") {
        Some(url) if url.contains(":memory:") || url.contains("mode=memory") => IN_MEMORY,
        Some(url) => url,
        None => {
            tracing::warn!("DATABASE_URL is not set, so the data is in SQLite, in memory");
            IN_MEMORY
        }
    }
}

/// Connects, and creates or upgrades the tables. The library's tables must exist already.
pub async fn open(url: &str) -> Result<AnyPool, Box<dyn Error>> {
    let pool = connect(url).await;
    let pool = pool.map_err(|error| format!("DATABASE_URL: {error}"))?;
    // Of replicas that start together, one upgrades, and the others fail and look again.
    if !is_current(&pool).await
        && let Err(error) = upgrade(&pool).await
        && !is_current(&pool).await
    {
        return Err(format!("the tables could not be created or upgraded: {error}").into());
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

async fn is_current(pool: &AnyPool) -> bool {
    let probe = sqlx::raw_sql("SELECT 1 FROM projects, outputs LIMIT 1");
    probe.execute(pool).await.is_ok()
}

async fn upgrade(pool: &AnyPool) -> Result<(), sqlx::Error> {
    let mut transaction = pool.begin().await?;
    let schema = sqlx::raw_sql(include_str!("../schema.sql"));
    schema.execute(&mut *transaction).await?;
    transaction.commit().await
}

/// Returns the answer to a failed query.
pub fn refusal(error: sqlx::Error) -> Refusal {
    // 22021 is PostgreSQL's "character not in repertoire".
    match error.as_database_error().and_then(|refused| refused.code()) {
        Some(code) if code == "22021" => crate::input::bad_request("Text must not contain NUL"),
        _ => Refusal::new(Cause::Unavailable)
            .with_message("The database is unavailable")
            .with_detail(error.to_string()),
    }
}
