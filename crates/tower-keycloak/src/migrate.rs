use crate::{Database, Refusal};

/// Creates or upgrades every table that the enabled features use.
///
/// Each store does this for itself when it is opened or first used. Call this function as a
/// separate deployment step if the service's own database role may only read and write. It is safe
/// to run again, and while replicas are running.
///
/// Requires the `postgres` or `sqlite` feature.
///
/// ```
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # #[cfg(feature = "sqlite")] {
/// # let owner_url = "sqlite::memory:";
/// use tower_keycloak::Database;
///
/// tower_keycloak::migrate(&Database::new(owner_url)?).await?;
/// # } Ok(()) }
/// ```
pub async fn migrate(database: &Database) -> Result<(), Refusal> {
    #[cfg(feature = "accounts")]
    crate::accounts::SqlUserStore::open(database).await?;
    #[cfg(feature = "permissions")]
    crate::permissions::Memberships::open(database, []).await?;
    tower_keycloak_sql::internal::migrate_state(database).await
}
