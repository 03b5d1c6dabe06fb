//! A map with expiry. Each write is one statement, and so atomic.

use std::time::Duration;

use tower_keycloak_core::internal::store::whole_milliseconds;

use crate::Database;
use crate::error::SqlError;
use crate::query::{Value, query};

/// Joins the parts with the database's time, in milliseconds since the epoch, between them.
macro_rules! with_now {
    ($database:expr, $first:literal $(NOW $rest:literal)+) => {
        $database.pick(
            concat!($first $(, " floor(date_part('epoch', clock_timestamp()) * 1000)::bigint ", $rest)+),
            concat!($first $(, " CAST(unixepoch('subsec') * 1000 AS INTEGER) ", $rest)+),
        )
    };
}

fn milliseconds(time: Duration) -> Value<'static> {
    Value::Integer(whole_milliseconds(time))
}

pub(super) async fn get(database: &Database, key: &str) -> Result<Option<Vec<u8>>, SqlError> {
    let sql = with_now!(database,
        "SELECT value FROM tower_keycloak_entries WHERE key = $1 AND expires_at >" NOW "");
    let rows = query(database, sql, &[key.into()]).fetch().await?;
    rows.first().map(|row| row.bytes("value")).transpose()
}

pub(super) async fn swap(
    database: &Database,
    key: &str,
    expected: Option<&[u8]>,
    value: &[u8],
    lifetime: Duration,
) -> Result<bool, SqlError> {
    let mut values = vec![key.into(), Value::Bytes(value), milliseconds(lifetime)];
    values.extend(expected.map(Value::Bytes));
    let sql = match expected {
        Some(_) => with_now!(database,
            "UPDATE tower_keycloak_entries SET value = $2, expires_at = $3 +" NOW
            "WHERE key = $1 AND value = $4 AND expires_at >" NOW ""),
        None => with_now!(database,
            "INSERT INTO tower_keycloak_entries AS old (key, value, expires_at) VALUES ($1, $2, $3 +" NOW ") \
             ON CONFLICT (key) DO UPDATE SET value = excluded.value, expires_at = excluded.expires_at \
             WHERE old.expires_at <=" NOW ""),
    };
    Ok(query(database, sql, &values).execute().await? == 1)
}

pub(super) async fn remove(database: &Database, key: &str) -> Result<(), SqlError> {
    let sql = "DELETE FROM tower_keycloak_entries WHERE key = $1";
    query(database, sql, &[key.into()]).execute().await?;
    Ok(())
}

pub(super) async fn count_attempt(
    database: &Database,
    key: &str,
    cost: Duration,
    tolerance: Duration,
) -> Result<Option<Duration>, SqlError> {
    let (key, cost, tolerance) = (key.into(), milliseconds(cost), milliseconds(tolerance));
    let sql = with_now!(database,
        "INSERT INTO tower_keycloak_entries AS old (key, value, expires_at) VALUES ($1, $4, $2 +" NOW ") \
         ON CONFLICT (key) DO UPDATE \
         SET expires_at = CASE WHEN old.expires_at >" NOW "THEN old.expires_at + $2 ELSE excluded.expires_at END \
         WHERE old.expires_at <= $3 +" NOW "");
    let values = [key, cost, tolerance, Value::Bytes(b"")];
    if query(database, sql, &values).execute().await? == 1 {
        return Ok(None);
    }
    let sql = with_now!(database,
        "SELECT expires_at - $2 -" NOW "AS wait FROM tower_keycloak_entries WHERE key = $1");
    let rows = query(database, sql, &[key, tolerance]).fetch().await?;
    let wait = rows.first().map(|row| row.integer("wait")).transpose()?;
    let wait = wait.flatten().unwrap_or_default().max(1);
    Ok(Some(Duration::from_millis(wait.unsigned_abs())))
}

/// Deletes expired entries in small batches, so that no request waits long for it.
pub(super) async fn sweep(database: &Database) -> Result<(), SqlError> {
    // The time is a subquery so that PostgreSQL uses the index, and the last test spares an entry
    // that was written anew meanwhile.
    let sql = with_now!(database,
        "DELETE FROM tower_keycloak_entries WHERE key IN \
         (SELECT key FROM tower_keycloak_entries WHERE expires_at <= (SELECT" NOW ") ORDER BY expires_at LIMIT 1000) \
         AND expires_at <=" NOW "");
    while query(database, sql, &[]).execute().await? == 1000 {}
    Ok(())
}
