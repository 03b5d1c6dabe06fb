use std::collections::BTreeMap;

use async_trait::async_trait;
use secrecy::ExposeSecret;
use tower_keycloak_core::Identity;
use tower_keycloak_sql::Database;
use tower_keycloak_sql::internal::{Row, SqlError, Step, Value, migrate, query};
use uuid::Uuid;

use super::search::{BATCH_SIZE, SearchWords};
use super::{AccountKey, Selection, UserStore, Written};
use crate::refusals::about_accounts;
use crate::{Account, Result};

const USERS: &str = include_str!("../../migrations/1_users.sql");
const MIGRATIONS: &[Step] = &[Step {
    description: "users",
    postgres: USERS,
    sqlite: USERS,
}];

/// A [`UserStore`] that keeps accounts in the table `tower_keycloak_users`, on PostgreSQL or
/// SQLite.
///
/// A search uses no index. The database narrows the rows by the ASCII letters and digits of one
/// word, and the rest of the comparison happens here, so a search in another script can read every
/// row. Requires the `accounts` feature, and `postgres` or `sqlite`.
///
/// ```
/// use tower_keycloak::Database;
/// use tower_keycloak::accounts::{Account, SqlUserStore, UserStore, Uuid, Written};
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let store = SqlUserStore::open(&Database::new("sqlite::memory:")?).await?;
///
/// let mut imported = Account::new(Uuid::new_v4());
/// imported.email = Some("ada@example.test".into());
/// assert_eq!(store.insert(&imported).await?, Written::Done);
/// # Ok(()) }
/// ```
#[derive(Debug, Clone)]
pub struct SqlUserStore(Database);

impl SqlUserStore {
    /// Opens the store, and creates or upgrades its table. Its migrations are listed in a table of
    /// their own, so they coexist with yours. The error is a 503 if the database fails.
    pub async fn open(database: &Database) -> Result<Self> {
        migrate(database, "tower_keycloak_users_migrations", MIGRATIONS)
            .await
            .map_err(about_accounts)?;
        Ok(Self(database.clone()))
    }

    async fn read(&self, sql: &'static str, values: &[Value<'_>]) -> Result<Vec<Account>> {
        let rows = query(&self.0, sql, values).fetch().await?;
        Ok(rows
            .iter()
            .map(account_from)
            .collect::<Result<_, SqlError>>()?)
    }

    async fn write(&self, sql: &'static str, account: &Account) -> Result<Written> {
        let (id, status) = (account.id.to_string(), account.status.to_string());
        let profile = serde_json::json!(account.profile).to_string();
        let values = [
            id.as_str().into(),
            Value::Text(account.email.as_deref()),
            Value::Flag(account.email_verified),
            Value::Text(account.username.as_deref()),
            Value::Text(account.link.as_ref().map(|link| &*link.issuer)),
            Value::Text(account.link.as_ref().map(|link| &*link.subject)),
            Value::Text(account.legacy_id.as_deref()),
            Value::Text(
                account
                    .legacy_password_hash
                    .as_ref()
                    .map(ExposeSecret::expose_secret),
            ),
            status.as_str().into(),
            profile.as_str().into(),
            Value::Flag(account.needs_sync),
            account.sync_state.as_str().into(),
            Value::Integer(account.version),
        ];
        match query(&self.0, sql, &values).execute().await {
            Ok(0) => Ok(Written::Stale),
            Ok(_) => Ok(Written::Done),
            Err(SqlError::Duplicate) => Ok(Written::Taken),
            Err(error) => Err(error.into()),
        }
    }
}

macro_rules! select {
    ($condition:literal) => {
        concat!(
            "SELECT id, email, email_verified, username, issuer, subject, legacy_id, legacy_password_hash, ",
            "status, profile, needs_sync, sync_state, version FROM tower_keycloak_users WHERE ",
            $condition
        )
    };
}

#[async_trait]
impl UserStore for SqlUserStore {
    async fn find(&self, key: AccountKey<'_>) -> Result<Option<Account>> {
        let found = match key {
            AccountKey::Id(id) => {
                self.read(select!("id = $1"), &[id.to_string().as_str().into()])
                    .await
            }
            AccountKey::Email(email) => {
                self.read(select!("lower(email) = $1"), &[email.into()])
                    .await
            }
            AccountKey::LegacyId(id) => self.read(select!("legacy_id = $1"), &[id.into()]).await,
            AccountKey::Link(Identity { issuer, subject }) => {
                self.read(
                    select!("issuer = $1 AND subject = $2"),
                    &[issuer.as_str().into(), subject.as_str().into()],
                )
                .await
            }
        };
        Ok(found?.pop())
    }

    async fn insert(&self, account: &Account) -> Result<Written> {
        let sql = "INSERT INTO tower_keycloak_users (id, email, email_verified, username, issuer, subject, \
                   legacy_id, legacy_password_hash, status, profile, needs_sync, sync_state, version) \
                   VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13)";
        self.write(sql, account).await
    }

    async fn update(&self, account: &Account) -> Result<Written> {
        let sql = "UPDATE tower_keycloak_users SET email = $2, email_verified = $3, username = $4, \
                   issuer = $5, subject = $6, legacy_id = $7, legacy_password_hash = $8, status = $9, \
                   profile = $10, needs_sync = $11, sync_state = $12, version = version + 1 \
                   WHERE id = $1 AND version = $13";
        self.write(sql, account).await
    }

    async fn page(
        &self,
        which: Selection,
        after: Option<Uuid>,
        limit: u32,
    ) -> Result<Vec<Account>> {
        let sql = match which {
            Selection::All => select!("id > $1 ORDER BY id LIMIT $2"),
            Selection::NeedingSync => select!("needs_sync AND id > $1 ORDER BY id LIMIT $2"),
        };
        let after = after.map(|id| id.to_string()).unwrap_or_default();
        self.read(sql, &[after.as_str().into(), Value::Integer(limit.into())])
            .await
    }

    async fn count(&self) -> Result<u64> {
        let rows = query(
            &self.0,
            "SELECT count(*) AS total FROM tower_keycloak_users",
            &[],
        )
        .fetch()
        .await?;
        let total = rows.first().map(|row| row.integer("total")).transpose()?;
        Ok(total.flatten().unwrap_or_default().unsigned_abs())
    }

    async fn search(&self, text: &str, after: Option<Uuid>, limit: u32) -> Result<Vec<Account>> {
        let sql = select!(
            "id > $1 AND lower(coalesce(email, '') || ' ' || coalesce(username, '') || ' ' || profile) \
             LIKE $2 ORDER BY id LIMIT $3"
        );
        let words = SearchWords::new(text);
        let pattern = &words.like_pattern();
        let candidates = |after: Option<Uuid>| async move {
            let after = after.map(|id| id.to_string()).unwrap_or_default();
            let batch_size = Value::Integer(BATCH_SIZE.into());
            let values = [after.as_str().into(), pattern.as_str().into(), batch_size];
            self.read(sql, &values).await
        };
        words.first_matches(after, limit, candidates).await
    }
}

fn account_from(row: &Row) -> Result<Account, SqlError> {
    let required = |column| Ok::<_, SqlError>(row.text(column)?.unwrap_or_default());
    let id = required("id")?;
    let unreadable = |what| SqlError::Other(format!("the user {id:?} has no valid {what}"));
    // No later query would find an id in another spelling.
    let uuid = Uuid::parse_str(&id)
        .ok()
        .filter(|uuid| uuid.to_string() == id);
    Ok(Account {
        id: uuid.ok_or_else(|| unreadable("id (a UUID in lower case, with hyphens)"))?,
        email: row.text("email")?,
        email_verified: row.flag("email_verified")?,
        username: row.text("username")?,
        link: row
            .text("issuer")?
            .zip(row.text("subject")?)
            .map(|(issuer, subject)| Identity { issuer, subject }),
        legacy_id: row.text("legacy_id")?,
        legacy_password_hash: row.text("legacy_password_hash")?.map(Into::into),
        status: required("status")?
            .parse()
            .map_err(|_| unreadable("status"))?,
        profile: profile_from(&required("profile")?)
            .ok_or_else(|| unreadable("profile (a JSON object of strings)"))?,
        needs_sync: row.flag("needs_sync")?,
        sync_state: required("sync_state")?,
        version: row.integer("version")?.unwrap_or_default(),
    })
}

/// An import that builds the object in SQL leaves `null` for missing values.
fn profile_from(json: &str) -> Option<BTreeMap<String, String>> {
    let fields: BTreeMap<String, Option<String>> = serde_json::from_str(json).ok()?;
    Some(
        fields
            .into_iter()
            .filter_map(|(name, value)| Some((name, value?)))
            .collect(),
    )
}
