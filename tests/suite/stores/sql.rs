//! Migrations, restricted roles, poolers and failovers.

use std::error::Error;
use std::time::Duration;

use futures_util::future::join_all;
use sqlx::SqlSafeStr;
use sqlx::migrate::{Migration, MigrationType, Migrator};
use tower_keycloak::accounts::SqlUserStore;
use tower_keycloak::login::SessionStore;
use tower_keycloak::permissions::{Memberships, Resource, ResourceRoles};
use tower_keycloak::{Database, Identity, Store, migrate};
use tower_keycloak_testkit::{FakeRealm, conformance};
use tower_keycloak_tests::{PATIENCE, PgBouncer, Relay, TestDatabase, eventually, settle};

use super::{HOUR, Replica};

/// All that a service does with its database.
async fn start_and_use(url: &str, name: &str) {
    let database = Database::new(url).unwrap().timeout(PATIENCE);
    conformance::user_store(&SqlUserStore::open(&database).await.unwrap()).await;
    let roles = ResourceRoles::new("project")
        .role("writer", ["write"])
        .role("checker", ["review"])
        .exclusive("writer", "checker");
    let memberships = Memberships::open(&database, [roles]).await.unwrap();
    let ada = Identity {
        issuer: "issuer".into(),
        subject: "ada".into(),
    };
    let project = Resource::new("project", name);
    let grant = async |role| memberships.grant(&project, &ada, role, &ada).await;
    grant("writer").await.unwrap();
    assert_eq!(grant("checker").await.unwrap_err().status(), 409);

    conformance::session_store(&database).await;
    conformance::replay_store(&database).await;
    let realm = FakeRealm::start().await;
    let one = Replica::start(&realm, database.clone()).await;
    one.log_out(name);
    Replica::start(&realm, database).await.learns_of(name).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL: run scripts/test"]
async fn a_role_that_only_reads_and_writes_starts_after_a_separate_migration() {
    let database = TestDatabase::postgres().await;
    let (role, url) = database.add_role().await;
    let restricted = Database::new(&url).unwrap().timeout(PATIENCE);
    let at_start = SqlUserStore::open(&restricted).await.unwrap_err();
    assert_eq!(at_start.message(), "The database could not be migrated");
    for refusal in [
        at_start,
        Store::from(restricted.clone()).check().await.unwrap_err(),
    ] {
        assert!(
            refusal.to_string().contains("tower_keycloak::migrate"),
            "{refusal}"
        );
        assert!(refusal.source().unwrap().is::<sqlx::Error>());
    }

    migrate(&database.connect()).await.unwrap();
    let grant =
        format!("GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO {role}");
    database.execute(&grant).await.unwrap();
    Store::from(restricted).check().await.unwrap();
    start_and_use(&url, "restricted").await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL and PgBouncer: run scripts/test"]
async fn every_start_works_behind_pgbouncer() {
    let database = TestDatabase::postgres().await;
    let pooler = PgBouncer::before(&database).await;
    let connect = || Database::new(&pooler.url).unwrap();
    for outcome in join_all((0..3).map(async |_| migrate(&connect()).await)).await {
        outcome.unwrap();
    }
    for name in ["first", "second"] {
        start_and_use(&pooler.url, name).await;
    }

    let options: sqlx::postgres::PgConnectOptions = pooler.url.parse().unwrap();
    let own_pool =
        |options| Database::from(sqlx::PgPool::connect_lazy_with(options)).timeout(PATIENCE);
    let problem = migrate(&own_pool(options.clone())).await.unwrap_err();
    assert!(
        problem.to_string().contains("ignore_startup_parameters"),
        "{problem}"
    );
    conformance::session_store(&own_pool(options.extra_float_digits(None))).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL: run scripts/test"]
async fn a_direct_connection_keeps_its_prepared_statements() {
    let database = TestDatabase::postgres().await;
    let one_connection = sqlx::postgres::PgPoolOptions::new().max_connections(1);
    let pool = one_connection.connect_lazy(&database.url).unwrap();
    let store = Database::from(pool.clone()).timeout(PATIENCE);
    store.get("key").await.unwrap();
    let sql = "SELECT statement FROM pg_prepared_statements";
    let prepared: Vec<String> = sqlx::query_scalar(sql).fetch_all(&pool).await.unwrap();
    assert!(prepared.concat().contains("tower_keycloak_entries"));
}

#[tokio::test]
#[ignore = "needs PostgreSQL: run scripts/test"]
async fn silent_and_read_only_connections_are_replaced() {
    let (realm, database) = (FakeRealm::start().await, TestDatabase::postgres().await);
    migrate(&database.connect()).await.unwrap();
    let relay = Relay::to(database.port()).await;
    let connect = || Database::new(&database.url_at(relay.port)).unwrap();
    let hasty = Replica::start(&realm, connect().timeout(Duration::from_secs(2))).await;
    let other = Replica::start(&realm, database.connect()).await;
    // This fills the pool.
    join_all((0..30).map(|_| hasty.can_write())).await;

    relay.silence_open_connections();
    other.log_out("meanwhile");
    hasty.recovers().await;
    hasty.learns_of("meanwhile").await;

    let name = database.url.rsplit('/').next().unwrap();
    let set_read_only = async |value| {
        let sql = format!(
            "BEGIN READ WRITE; ALTER DATABASE {name} SET default_transaction_read_only = {value}; COMMIT"
        );
        database.execute(&sql).await.unwrap();
    };
    set_read_only("on").await;
    let store = Store::from(connect().timeout(PATIENCE));
    let refusal = store.check().await.unwrap_err();
    assert!(refusal.source().unwrap().is::<sqlx::Error>(), "{refusal}");
    set_read_only("off").await;
    store.check().await.unwrap();
}

#[tokio::test]
#[ignore = "needs PostgreSQL: run scripts/test"]
async fn a_revocation_that_commits_late_is_not_skipped() {
    let (realm, database) = (FakeRealm::start().await, TestDatabase::postgres().await);
    let start = async || Replica::start(&realm, database.connect()).await;
    let (slow, quick, reader) = (start().await, start().await, start().await);
    let delay = "CREATE FUNCTION delay() RETURNS trigger LANGUAGE plpgsql \
                 AS 'BEGIN PERFORM pg_sleep(1.5); RETURN NULL; END'; \
                 CREATE TRIGGER delay AFTER INSERT ON tower_keycloak_revocations FOR EACH ROW \
                 WHEN (NEW.record LIKE '%slow%') EXECUTE FUNCTION delay()";
    database.execute(delay).await.unwrap();
    slow.log_out("slow");
    settle().await;
    quick.log_out("quick");
    reader.learns_of("quick").await;
    reader.learns_of("slow").await;
}

async fn assert_expired_entries_are_deleted(database: TestDatabase) {
    let store = database.connect();
    store.swap("kept", None, b"", HOUR).await.unwrap();
    let expired = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 2500) \
                   INSERT INTO tower_keycloak_entries SELECT 'old ' || i, '', 1 FROM n";
    database.execute(expired).await.unwrap();
    database
        .connect()
        .swap("new", None, b"", HOUR)
        .await
        .unwrap();
    // This index can only be made while no two entries have expired at the same time.
    let probe =
        "CREATE UNIQUE INDEX probe ON tower_keycloak_entries (expires_at) WHERE expires_at = 1";
    eventually("they are gone", async || {
        database.execute(probe).await.is_ok()
    })
    .await;
    assert!(store.get("kept").await.unwrap().is_some());
}

/// The first release migrated with sqlx's own migrator.
fn released_migrator() -> Migrator {
    let sql = include_str!("../../../crates/accounts/migrations/1_users.sql").into_sql_str();
    let users = Migration::new(1, "users".into(), MigrationType::Simple, sql, false);
    let mut migrator = Migrator::with_migrations(vec![users]);
    migrator.dangerous_set_table_name("tower_keycloak_users_migrations");
    migrator.set_ignore_missing(true);
    migrator
}

#[tokio::test]
#[ignore = "needs PostgreSQL: run scripts/test"]
async fn a_released_replica_starts_beside_new_ones_on_postgresql() {
    let database = TestDatabase::postgres().await;
    let pool = sqlx::PgPool::connect_lazy(&database.url).unwrap();
    let (migrator, connection) = (released_migrator(), database.connect());
    let (released, new) = tokio::join!(migrator.run(&pool), migrate(&connection));
    assert!(released.is_ok() && new.is_ok(), "{released:?} {new:?}");
    migrator.run(&pool).await.unwrap();
}

#[tokio::test]
async fn a_released_replica_starts_after_a_new_one_on_sqlite() {
    let database = TestDatabase::sqlite();
    migrate(&database.connect()).await.unwrap();
    let pool = sqlx::SqlitePool::connect_lazy(&database.url).unwrap();
    released_migrator().run(&pool).await.unwrap();

    let tamper = "UPDATE tower_keycloak_users_migrations SET checksum = x'00'";
    database.execute(tamper).await.unwrap();
    let problem = migrate(&database.connect()).await.unwrap_err();
    assert!(problem.to_string().contains("another text"), "{problem}");
}

#[tokio::test]
#[ignore = "needs PostgreSQL: run scripts/test"]
async fn postgresql_deletes_expired_entries() {
    assert_expired_entries_are_deleted(TestDatabase::postgres().await).await;
}

#[tokio::test]
async fn processes_can_start_together_on_a_new_sqlite_file() {
    for _ in 0..20 {
        let database = TestDatabase::sqlite();
        for outcome in join_all((0..4).map(async |_| migrate(&database.connect()).await)).await {
            outcome.unwrap();
        }
    }
}

#[tokio::test]
async fn sqlite_deletes_expired_entries() {
    assert_expired_entries_are_deleted(TestDatabase::sqlite()).await;
}

#[tokio::test]
async fn replicas_may_open_a_new_sqlite_file_at_once() {
    for _ in 0..20 {
        let database = TestDatabase::sqlite();
        let replicas = [(); 4].map(|()| database.connect());
        let migrations = replicas.iter().map(tower_keycloak::migrate);
        for outcome in futures_util::future::join_all(migrations).await {
            outcome.unwrap();
        }
    }
}
