use tower_keycloak::Database;
use tower_keycloak::accounts::{Account, Uuid};

use crate::{Keycloak, PATIENCE, server_url, unique};

/// An empty database. One on PostgreSQL is dropped with this value.
pub struct TestDatabase {
    pub url: String,
    postgres_name: Option<String>,
}

impl TestDatabase {
    pub async fn postgres() -> Self {
        let (server, name) = (
            server_url("TEST_POSTGRES_URL"),
            unique("test").replace('-', "_"),
        );
        execute(&server, &format!("CREATE DATABASE {name}"))
            .await
            .unwrap();
        Self {
            url: format!("{}/{name}", server.rsplit_once('/').unwrap().0),
            postgres_name: Some(name),
        }
    }

    pub fn sqlite() -> Self {
        Self {
            url: format!(
                "sqlite:{}",
                std::env::temp_dir().join(unique("test")).display()
            ),
            postgres_name: None,
        }
    }

    /// PostgreSQL beside a real Keycloak, and SQLite beside the mock.
    pub async fn beside(keycloak: &Keycloak) -> Self {
        if keycloak.mock.is_some() {
            Self::sqlite()
        } else {
            Self::postgres().await
        }
    }

    pub fn connect(&self) -> Database {
        Database::new(&self.url).unwrap().timeout(PATIENCE)
    }

    pub fn port(&self) -> u16 {
        self.parsed_url().port().unwrap_or(5432)
    }

    /// Its URL behind something that listens on this port of loopback.
    pub fn url_at(&self, port: u16) -> String {
        let mut url = self.parsed_url();
        url.set_host(Some("127.0.0.1")).unwrap();
        url.set_port(Some(port)).unwrap();
        url.into()
    }

    /// The name and the URL of a new PostgreSQL role that may connect, and nothing else.
    pub async fn add_role(&self) -> (String, String) {
        let role = self.postgres_name.clone().unwrap();
        let sql = format!(
            "CREATE ROLE {role} LOGIN PASSWORD '{role}'; REVOKE CREATE ON SCHEMA public FROM PUBLIC"
        );
        self.execute(&sql).await.unwrap();
        let mut url = self.parsed_url();
        url.set_username(&role).unwrap();
        url.set_password(Some(&role)).unwrap();
        (role, url.into())
    }

    fn parsed_url(&self) -> reqwest::Url {
        self.url.parse().unwrap()
    }

    pub async fn execute(&self, sql: &str) -> Result<(), sqlx::Error> {
        execute(&self.url, sql).await
    }
}

async fn execute(url: &str, sql: &str) -> Result<(), sqlx::Error> {
    use sqlx::Connection;
    let sql = sqlx::raw_sql(sqlx::AssertSqlSafe(sql));
    if url.starts_with("sqlite") {
        sql.execute(&mut sqlx::SqliteConnection::connect(&format!("{url}?mode=rwc")).await?)
            .await
            .map(drop)
    } else {
        sql.execute(&mut sqlx::PgConnection::connect(url).await?)
            .await
            .map(drop)
    }
}

impl Drop for TestDatabase {
    fn drop(&mut self) {
        match self.postgres_name.take() {
            Some(name) => crate::clean_up(async move {
                let server = server_url("TEST_POSTGRES_URL");
                let _ = execute(&server, &format!("DROP DATABASE {name} WITH (FORCE)")).await;
                let _ = execute(&server, &format!("DROP ROLE IF EXISTS {name}")).await;
            }),
            None => ["", "-wal", "-shm"].iter().for_each(|end| {
                drop(std::fs::remove_file(format!(
                    "{}{end}",
                    &self.url["sqlite:".len()..]
                )))
            }),
        }
    }
}

/// The password of every [`legacy_account`].
pub const OLD_PASSWORD: &str = "old pässword";

/// An account from before Keycloak, whose address was never verified.
pub fn legacy_account(email: &str) -> Account {
    static HASH: std::sync::LazyLock<String> =
        std::sync::LazyLock::new(|| bcrypt::hash(OLD_PASSWORD, 4).unwrap());
    let mut account = Account::new(Uuid::new_v4());
    account.email = Some(email.into());
    account.legacy_password_hash = Some(HASH.as_str().into());
    account.profile = [
        ("first_name".into(), "Ada".into()),
        ("last_name".into(), "King".into()),
    ]
    .into();
    account
}
