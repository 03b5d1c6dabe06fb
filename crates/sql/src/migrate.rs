//! Brings tables up to date, and lists what was applied in a ledger of sqlx's format.
//!
//! sqlx's own migrator cannot serve. It needs the right to create tables even when there is nothing
//! to do, and its lock and its prepared statements last for a session, which a pooler does not keep.

use std::time::{Duration, Instant};

use aws_lc_rs::digest::{SHA384, digest};
use sqlx::{AssertSqlSafe, Connection, Executor, Row};
use tower_keycloak_core::{Cause, Refusal};

use crate::Database;
use crate::database::Pool;
use crate::error::{SqlError, code_of};

/// Only a lock that is never released takes this long.
const TIMEOUT: Duration = Duration::from_secs(300);
const NO_RIGHT: &str = "42501";

/// One migration, in both dialects. Once released, its text never changes: the ledger keeps a checksum.
#[derive(Debug)]
pub struct Step {
    /// A short description, for the ledger.
    pub description: &'static str,
    /// The SQL for PostgreSQL.
    pub postgres: &'static str,
    /// The SQL for SQLite.
    pub sqlite: &'static str,
}

/// Applies the steps that the table `ledger` does not list yet. A separate ledger keeps them apart
/// from the application's own migrations. If it lists every step, this only reads.
pub async fn migrate(
    database: &Database,
    ledger: &'static str,
    steps: &[Step],
) -> Result<(), Refusal> {
    let plan = Plan {
        database,
        ledger,
        steps,
    };
    let late = |_| SqlError::Other(format!("no end within {TIMEOUT:?}"));
    let outcome = tokio::time::timeout(TIMEOUT, plan.run()).await;
    outcome.map_err(late).flatten().map_err(|error| {
        let advice = match &error {
            SqlError::Failed(error) if code_of(error).as_deref() == Some(NO_RIGHT) => {
                "; run tower_keycloak::migrate as a role that may create tables, then grant this \
                 role SELECT, INSERT, UPDATE and DELETE on the tower_keycloak_* tables"
            }
            _ => "",
        };
        let refusal = Refusal::new(Cause::Unavailable)
            .with_message("The database could not be migrated")
            .with_detail(format!(
                "the migrations in {ledger} failed: {error}{advice}"
            ));
        match error {
            SqlError::Failed(source) => refusal.with_source(source),
            _ => refusal,
        }
    })
}

struct Plan<'a> {
    database: &'a Database,
    ledger: &'static str,
    steps: &'a [Step],
}

/// A step that is still to be applied.
struct Pending<'a> {
    version: i64,
    step: &'a Step,
    sql: &'static str,
    checksum: String,
}

/// A macro, since a function that is generic over sqlx's databases needs a page of bounds. Every
/// statement goes as plain text, so none is prepared.
macro_rules! migrate_on {
    ($plan:expr, $connection:expr, $begin:expr) => {{
        let plan = $plan;
        macro_rules! pending {
            ($on:expr) => {{
                let mut applied = Vec::new();
                if $on.fetch_one(plan.find_ledger()).await?.try_get(0)? {
                    for row in $on.fetch_all(plan.read_ledger()).await? {
                        applied.push((row.try_get(0)?, row.try_get(1)?));
                    }
                }
                plan.pending(&applied)?
            }};
        }
        if !pending!($connection).is_empty() {
            let begin = $begin;
            let mut transaction = $connection.begin_with(begin).await?;
            transaction.execute(plan.create_ledger()).await?;
            // Another replica may have been first.
            for pending in pending!(transaction) {
                let start = Instant::now();
                transaction.execute(pending.sql).await?;
                transaction.execute(plan.note(&pending, start)).await?;
            }
            transaction.commit().await?;
        }
    }};
}

/// A new file's switch to WAL does not wait for its lock, so of two that open it at once, one fails.
#[cfg(feature = "sqlite")]
async fn first_connection(
    pool: &sqlx::SqlitePool,
) -> Result<sqlx::pool::PoolConnection<sqlx::Sqlite>, sqlx::Error> {
    const BUSY: &str = "5";
    loop {
        match pool.acquire().await {
            Err(error) if code_of(&error).as_deref() == Some(BUSY) => {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
            outcome => return outcome,
        }
    }
}

impl Plan<'_> {
    async fn run(&self) -> Result<(), SqlError> {
        match &self.database.pool {
            #[cfg(feature = "postgres")]
            Pool::Postgres(postgres) => {
                let mut borrowed = postgres.borrow(crate::connections::Test::Ping).await?;
                let connection = borrowed.connection();
                migrate_on!(self, connection, {
                    let name = connection.fetch_one("SELECT current_database()::text");
                    begin_with_lock(name.await?.try_get(0)?)
                });
                borrowed.give_back();
            }
            #[cfg(feature = "sqlite")]
            Pool::Sqlite(pool) => {
                let connection = &mut *first_connection(pool).await?;
                migrate_on!(self, connection, "BEGIN IMMEDIATE");
            }
        }
        Ok(())
    }

    /// During a rolling upgrade, the ledger may also list steps that only a newer replica knows.
    fn pending(&self, applied: &[(i64, Vec<u8>)]) -> Result<Vec<Pending<'_>>, SqlError> {
        let mut pending = Vec::new();
        for (version, step) in (1..).zip(self.steps) {
            let sql = self.database.pick(step.postgres, step.sqlite);
            let checksum = digest(&SHA384, sql.as_bytes());
            match applied.iter().find(|(listed, _)| *listed == version) {
                Some((_, listed)) if listed == checksum.as_ref() => {}
                Some(_) => {
                    let problem = format!("migration {version} was applied with another text");
                    return Err(SqlError::Other(problem));
                }
                None => pending.push(Pending {
                    version,
                    step,
                    sql,
                    checksum: crate::hex(checksum.as_ref()),
                }),
            }
        }
        Ok(pending)
    }

    fn find_ledger(&self) -> AssertSqlSafe<String> {
        let ledger = self.ledger;
        AssertSqlSafe(self.database.pick(
            format!("SELECT to_regclass('{ledger}') IS NOT NULL"),
            format!("SELECT EXISTS (SELECT 1 FROM sqlite_master WHERE name = '{ledger}')"),
        ))
    }

    fn read_ledger(&self) -> AssertSqlSafe<String> {
        AssertSqlSafe(format!("SELECT version, checksum FROM {}", self.ledger))
    }

    fn create_ledger(&self) -> AssertSqlSafe<String> {
        let (time, bytes) = (self.database).pick(("TIMESTAMPTZ", "BYTEA"), ("TIMESTAMP", "BLOB"));
        AssertSqlSafe(format!(
            "CREATE TABLE IF NOT EXISTS {} (version BIGINT PRIMARY KEY, description TEXT NOT NULL, \
             installed_on {time} NOT NULL DEFAULT CURRENT_TIMESTAMP, success BOOLEAN NOT NULL, \
             checksum {bytes} NOT NULL, execution_time BIGINT NOT NULL)",
            self.ledger
        ))
    }

    fn note(&self, applied: &Pending<'_>, start: Instant) -> AssertSqlSafe<String> {
        let Pending { checksum, .. } = applied;
        AssertSqlSafe(format!(
            "INSERT INTO {} (version, description, success, checksum, execution_time) \
             VALUES ({}, '{}', TRUE, {}, {})",
            self.ledger,
            applied.version,
            applied.step.description.replace('\'', "''"),
            (self.database).pick(
                format!("decode('{checksum}', 'hex')"),
                format!("x'{checksum}'")
            ),
            start.elapsed().as_nanos(),
        ))
    }
}

/// The lock has the number that sqlx's migrator gives its own, since older replicas migrate with that.
#[cfg(feature = "postgres")]
fn begin_with_lock(database_name: &str) -> AssertSqlSafe<String> {
    let checksum = crc::Crc::<u32>::new(&crc::CRC_32_ISO_HDLC).checksum(database_name.as_bytes());
    let lock = 0x3d32_ad9e * i64::from(checksum);
    AssertSqlSafe(format!(
        "BEGIN ISOLATION LEVEL READ COMMITTED; SELECT pg_advisory_xact_lock({lock})"
    ))
}
