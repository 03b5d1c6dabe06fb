//! The servers of a soak, and how each one fails.

use std::time::{Duration, Instant};

use tower_keycloak_testkit::Outage;

use super::Fault;
use crate::own_server::OwnServer;
use crate::{Keycloak, Realm, RedisServer, Relay, Version, client};

#[derive(Debug, Clone, Copy)]
pub enum Server {
    Keycloak,
    Redis,
    /// The one with the application's user rows.
    Postgres,
}

pub(super) struct Servers {
    pub(super) keycloak: Keycloak,
    /// The real Keycloak, and a PostgreSQL for it alone. Its embedded database would lose the latest
    /// keys and sessions in a kill.
    own_keycloak: Option<(OwnServer, OwnServer)>,
    redis: RedisServer,
    /// It keeps running, so that its connections stay open.
    demoted_redis: Option<RedisServer>,
    redis_address: Relay,
    postgres: OwnServer,
}

impl Servers {
    pub(super) async fn start(real_keycloak: bool) -> Self {
        let (keycloak, own_keycloak) = if real_keycloak {
            let database = OwnServer::postgres().await;
            let server = OwnServer::keycloak(&database);
            let url = format!("http://127.0.0.1:{}", server.port);
            await_realm(&format!("{url}/realms/master")).await;
            (Keycloak::at(url, Version::V26_7), Some((server, database)))
        } else {
            (Keycloak::mock().await, None)
        };
        let redis = RedisServer::start().await;
        Self {
            keycloak,
            own_keycloak,
            redis_address: Relay::to(redis.port).await,
            redis,
            demoted_redis: None,
            postgres: OwnServer::postgres().await,
        }
    }

    pub(super) fn redis_url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.redis_address.port)
    }

    pub(super) fn database_url(&self) -> String {
        self.postgres.database_url()
    }

    pub(super) async fn begin(&mut self, fault: Fault) {
        match fault {
            Fault::Frozen(server) => self.set_frozen(server, true),
            Fault::Killed(Server::Keycloak) => match &mut self.own_keycloak {
                Some((server, _)) => server.kill(),
                None => self.set_mock_outage(Some(Outage::Down)),
            },
            Fault::Killed(Server::Redis) => self.redis.kill(),
            Fault::Killed(Server::Postgres) => self.postgres.kill(),
            Fault::RedisDemoted => self.fail_over().await,
            Fault::RedisSilent => self.redis_address.silence_open_connections(),
            Fault::RedisFlushed => self.redis.ok("FLUSHALL"),
            Fault::ReplicasRestarted => {}
        }
    }

    /// Ends an outage. The replicas must get over the other faults by themselves.
    pub(super) async fn end(&mut self, fault: Fault, realm: &Realm) {
        match fault {
            Fault::Frozen(server) => self.set_frozen(server, false),
            Fault::Killed(Server::Keycloak) => match &mut self.own_keycloak {
                Some((server, _)) => {
                    server.restart();
                    await_realm(&realm.issuer).await;
                }
                None => self.set_mock_outage(None),
            },
            Fault::Killed(Server::Redis) => self.redis.restart().await,
            Fault::Killed(Server::Postgres) => self.postgres.restart(),
            _ => {}
        }
    }

    fn set_frozen(&self, server: Server, is_frozen: bool) {
        match (server, &self.own_keycloak) {
            (Server::Keycloak, Some((server, _))) => server.set_frozen(is_frozen),
            (Server::Keycloak, None) => self.set_mock_outage(is_frozen.then_some(Outage::Hang)),
            (Server::Redis, _) => self.redis.set_frozen(is_frozen),
            (Server::Postgres, _) => self.postgres.set_frozen(is_frozen),
        }
    }

    fn set_mock_outage(&self, outage: Option<Outage>) {
        self.keycloak.mock.as_ref().unwrap().set_outage(outage);
    }

    async fn fail_over(&mut self) {
        let new = self.redis.replica().await;
        new.ok("REPLICAOF NO ONE");
        // Or it would be a replica again after a restart.
        new.ok("CONFIG REWRITE");
        self.redis_address.switch_to(new.port);
        self.redis.ok(&format!("REPLICAOF 127.0.0.1 {}", new.port));
        self.demoted_redis = Some(std::mem::replace(&mut self.redis, new));
    }
}

/// Waits for its keys, which Keycloak loads at their first use. The first start also builds the
/// server and creates its tables, which takes minutes on a busy machine.
async fn await_realm(issuer: &str) {
    let (start, keys) = (
        Instant::now(),
        format!("{issuer}/protocol/openid-connect/certs"),
    );
    while !(client().get(&keys).send().await).is_ok_and(|reply| reply.status() == 200) {
        assert!(
            start.elapsed() < Duration::from_secs(600),
            "Keycloak did not start"
        );
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
}
