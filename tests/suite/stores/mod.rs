//! What replicas share through Redis or a database, and how it survives their failures.

mod conformance;
mod lease;
mod logouts;
mod rate_limits;
mod redis;
mod sql;
mod timeouts;

use std::time::Duration;

use tower_keycloak::login::SessionStore;
use tower_keycloak::revocation::{
    FeedHandle, FeedStatus, Revocation, RevocationList, RevocationSharing,
};
use tower_keycloak::{Cause, Database, Redis, Store, Validator};
use tower_keycloak_testkit::{FakeRealm, Token};
use tower_keycloak_tests::{
    Flavour, PATIENCE, PgBouncer, RedisServer, TestDatabase, eventually, redis_url, unique,
};

const HOUR: Duration = Duration::from_secs(3600);

/// The servers behind a store.
pub enum Servers {
    Redis(RedisServer),
    Cluster(Vec<RedisServer>),
    Sql(TestDatabase),
    Pooled(PgBouncer, TestDatabase),
}

impl Servers {
    pub async fn redis() -> Self {
        Self::Redis(RedisServer::start().await)
    }

    pub async fn valkey() -> Self {
        Self::Redis(RedisServer::start_with(Flavour::Valkey, "").await)
    }

    pub async fn postgres() -> Self {
        Self::Sql(TestDatabase::postgres().await)
    }

    pub async fn pgbouncer() -> Self {
        let database = TestDatabase::postgres().await;
        Self::Pooled(PgBouncer::before(&database).await, database)
    }

    /// A connection of its own, as another process would have.
    pub fn connect(&self) -> Store {
        match self {
            Self::Redis(server) => Redis::new(&server.url()).unwrap().into(),
            Self::Cluster(nodes) => {
                let url = redis_url("redis+cluster", &[nodes[0].port, nodes[1].port], "");
                Redis::new(&url).unwrap().into()
            }
            Self::Sql(database) => database.connect().into(),
            Self::Pooled(pooler, _) => Database::new(&pooler.url).unwrap().timeout(PATIENCE).into(),
        }
    }

    /// Removes the data, and leaves the connections alone.
    async fn flush(&self) {
        match self {
            Self::Redis(server) => server.ok("FLUSHALL"),
            Self::Cluster(nodes) => nodes[..3].iter().for_each(|node| node.ok("FLUSHALL")),
            Self::Sql(database) | Self::Pooled(_, database) => {
                let sql = "DELETE FROM tower_keycloak_revocations";
                database.execute(sql).await.unwrap();
            }
        }
    }
}

/// Turns each `async fn(Servers)` into a test on each kind of store.
macro_rules! on_every_store {
    ($($test:ident),+ $(,)?) => { $(
        mod $test {
            use crate::stores::Servers;

            #[tokio::test]
            async fn sqlite() {
                super::$test(Servers::Sql(tower_keycloak_tests::TestDatabase::sqlite())).await;
            }

            crate::stores::on_every_store!(@live $test: redis valkey postgres pgbouncer);
        }
    )+ };
    (@live $test:ident: $($kind:ident)+) => { $(
        #[tokio::test]
        #[ignore = "needs a server: run scripts/test"]
        async fn $kind() {
            super::$test(Servers::$kind().await).await;
        }
    )+ };
}
pub(crate) use on_every_store;

/// One process of a service.
pub struct Replica<'a> {
    realm: &'a FakeRealm,
    store: Store,
    list: RevocationList,
    validator: Validator,
    sharing: FeedHandle,
}

impl<'a> Replica<'a> {
    pub async fn start(realm: &'a FakeRealm, store: impl Into<Store>) -> Self {
        let (store, list) = (store.into(), RevocationList::new());
        let config = realm.config().timeout(PATIENCE).revocations(list.clone());
        let replica = Self {
            sharing: RevocationSharing::new(store.clone(), &list).spawn(),
            validator: Validator::new(&config).unwrap(),
            realm,
            store,
            list,
        };
        eventually("it has caught up", async || {
            replica.sharing.status() == FeedStatus::Working
        })
        .await;
        replica
    }

    fn log_out(&self, session: &str) {
        (self.list).revoke(Revocation::session(&self.realm.issuer(), session));
    }

    pub async fn refuses(&self, session: &str) -> bool {
        let token = self.realm.sign(Token::user("alice").claim("sid", session));
        let outcome = self.validator.validate(token).await;
        outcome.is_err_and(|refusal| refusal.cause() == Cause::Revoked)
    }

    async fn learns_of(&self, session: &str) {
        eventually(session, async || self.refuses(session).await).await;
    }

    /// Whether a login could store its session.
    async fn can_write(&self) -> bool {
        let (store, key) = (&self.store, unique("key"));
        store.swap(&key, None, b"session", HOUR).await.is_ok()
    }

    async fn recovers(&self) {
        eventually("a write succeeds", async || self.can_write().await).await;
    }
}
