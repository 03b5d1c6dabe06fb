use sqlx::SqlSafeStr;
use sqlx::migrate::{Migration, MigrationType, Migrator};
use tower_keycloak_core::{Cause, Refusal};

use crate::Database;
use crate::database::Pool;

/// One migration, in both dialects. Once released, its text never changes: sqlx keeps a checksum.
#[derive(Debug)]
pub struct Step {
    /// What it does.
    pub description: &'static str,
    /// For PostgreSQL.
    pub postgres: &'static str,
    /// For SQLite.
    pub sqlite: &'static str,
}

/// Applies the steps that `ledger` does not list yet. With a ledger of their own, they never meet
/// the application's migrations.
pub async fn migrate(
    database: &Database,
    ledger: &'static str,
    steps: &[Step],
) -> Result<(), Refusal> {
    let migrations = (1..).zip(steps).map(|(version, step)| {
        let sql = match &database.0 {
            #[cfg(feature = "postgres")]
            Pool::Postgres(_) => step.postgres,
            #[cfg(feature = "sqlite")]
            Pool::Sqlite(_) => step.sqlite,
        };
        Migration::new(
            version,
            step.description.into(),
            MigrationType::Simple,
            sql.into_sql_str(),
            false,
        )
    });
    let mut migrator = Migrator::with_migrations(migrations.collect());
    migrator.dangerous_set_table_name(ledger);
    // During a rolling upgrade, a newer replica may have applied steps that we do not know.
    migrator.set_ignore_missing(true);
    let outcome = on_either!(Pool, &database.0, |pool| migrator.run(pool).await);
    outcome
        .map_err(|error| Refusal::new(Cause::Unavailable).with_detail(format!("{ledger}: {error}")))
}
