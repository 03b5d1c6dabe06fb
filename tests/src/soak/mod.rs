//! Mixed tokens in every mode, while keys rotate, servers fail and replicas restart.
//!
//! A valid token must never get 401, and a bad one must never pass. A revoked token counts as bad
//! once every replica has refused it, and each step reports how long it went on passing.

mod replica;
mod servers;
mod traffic;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use serde_json::json;
use tokio::task::JoinSet;
use tokio::time::sleep;
use tower_keycloak::Validation;
use tower_keycloak::revocation::Revocation;

use self::replica::{Replica, Settings};
pub use self::servers::Server;
use self::servers::Servers;
use self::traffic::{Kind, Traffic};
pub use self::traffic::{Service, Tally};
use crate::{Realm, Tokens, claims_of, give_rights};

/// How large a soak is.
pub struct Plan {
    /// Otherwise the mock plays Keycloak's outages.
    pub real_keycloak: bool,
    /// One for each step.
    pub faults: Vec<Fault>,
    /// How long a server stays frozen, or dead.
    pub outage: Duration,
    /// Also the staleness bound, the grace and the lifetime of the caches.
    pub timeout: Duration,
    /// For each mode, at least.
    pub requests: u64,
    /// For each mode.
    pub connections: usize,
    /// Between the requests of one connection.
    pub pause: Duration,
}

#[derive(Debug, Clone, Copy)]
pub enum Fault {
    Frozen(Server),
    Killed(Server),
    /// Redis's address leads to a new primary, while open connections stay with the old one.
    RedisDemoted,
    /// Open connections to Redis carry nothing more, while new ones work.
    RedisSilent,
    RedisFlushed,
    /// All at once, so that only Redis knows the application's own revocations.
    ReplicasRestarted,
}

impl Fault {
    pub const ALL: [Self; 10] = [
        Self::Frozen(Server::Keycloak),
        Self::Killed(Server::Keycloak),
        Self::Frozen(Server::Redis),
        Self::Killed(Server::Redis),
        Self::Frozen(Server::Postgres),
        Self::Killed(Server::Postgres),
        Self::RedisDemoted,
        Self::RedisSilent,
        Self::RedisFlushed,
        Self::ReplicasRestarted,
    ];
}

/// The times of one step.
pub struct Step {
    pub fault: Fault,
    /// From the key rotation until the fault had begun.
    pub since_rotation: Duration,
    /// Until a session that was revoked in the fault last passed. It counts from the end of an
    /// outage, and from the start of any other fault.
    pub revocation_delay: Duration,
    /// Until a session that ended in Keycloak after the fault last passed.
    pub logout_delay: Duration,
}

/// The realms come first, so that they are dropped while their server lives.
struct Soak {
    realm: Realm,
    foreign: Realm,
    servers: Servers,
    settings: Settings,
    services: Vec<Arc<Service>>,
    traffic: Arc<Traffic>,
}

/// Runs it, and tells `after_step` of each step. Any wrong answer is a panic.
pub async fn run(plan: Plan, mut after_step: impl FnMut(Step)) -> Vec<Arc<Service>> {
    let mut soak = Soak::start(&plan).await;
    soak.add_first_tokens().await;
    let mut senders = JoinSet::new();
    for service in &soak.services {
        for first in 0..plan.connections {
            senders.spawn((soak.traffic.clone()).send(service.clone(), first, plan.pause));
        }
    }
    let steps = async {
        for (turn, fault) in plan.faults.iter().enumerate() {
            after_step(soak.step(*fault, turn, plan.outage).await);
        }
        while (soak.services.iter()).any(|service| service.tally.requests() < plan.requests) {
            sleep(Duration::from_millis(100)).await;
        }
    };
    tokio::select! {
        () = steps => soak.traffic.is_over.store(true, Relaxed),
        ended = senders.join_next() => panic!("a sender ended: {ended:?}"),
    }
    senders.join_all().await;
    std::mem::take(&mut soak.services)
}

impl Soak {
    async fn start(plan: &Plan) -> Self {
        let servers = Servers::start(plan.real_keycloak).await;
        let realm = servers.keycloak.realm_with(|realm| {
            // No valid token may expire during a run.
            realm["accessTokenLifespan"] = json!(3600);
            realm["ssoSessionIdleTimeout"] = json!(3600);
            (realm["eventsEnabled"], realm["adminEventsEnabled"]) = (json!(true), json!(true));
            give_rights(realm, "api", &["view-events"]);
            let mut brief = realm["clients"][1].clone();
            (brief["clientId"], brief["attributes"]) =
                (json!("brief"), json!({"access.token.lifespan": "1"}));
            realm["clients"].as_array_mut().unwrap().push(brief);
        });
        let (realm, foreign) = (realm.await, servers.keycloak.realm().await);
        let settings = Settings {
            config: realm.config("api"),
            redis_url: servers.redis_url(),
            database_url: servers.database_url(),
            timeout: plan.timeout,
        };
        let mut services = Vec::new();
        for mode in [
            Validation::Local,
            Validation::Hybrid,
            Validation::Introspect,
        ] {
            services.push(Arc::new(Service::start(&settings, mode).await));
        }
        Self {
            realm,
            foreign,
            servers,
            settings,
            services,
            traffic: Arc::default(),
        }
    }

    async fn add_first_tokens(&self) {
        let expired = self.realm.login("brief", "alice").await.access_token;
        let foreign = self.foreign.login("spa", "alice").await.access_token;
        let valid = self.accepted_login().await.access_token;
        let forged = format!(
            "{}.{}",
            valid.rsplit_once('.').unwrap().0,
            foreign.rsplit_once('.').unwrap().1
        );
        self.await_refusal(&expired).await;
        for (kind, token) in [
            (Kind::Valid, valid),
            (Kind::Expired, expired),
            (Kind::Foreign, foreign),
            (Kind::Forged, forged),
        ] {
            self.traffic.add(kind, &token);
        }
    }

    async fn step(&mut self, fault: Fault, turn: usize, outage: Duration) -> Step {
        let doomed = self.accepted_login().await.access_token;
        // Nothing waits between the new key's first token and the fault.
        self.realm.rotate_key().await;
        let rotated = Instant::now();
        let user = ["alice", "bob", "carol"][turn % 3];
        let fresh = self.realm.login("spa", user).await.access_token;
        self.traffic.add(Kind::Valid, &fresh);

        self.servers.begin(fault).await;
        let since_rotation = rotated.elapsed();
        let revoker = &self.services[turn % self.services.len()];
        // Keycloak knows nothing of this, so it reaches the others through Redis alone.
        let sid = claims_of(&doomed)["sid"].take();
        let revocation = Revocation::session(&self.realm.issuer, sid.as_str().unwrap());
        revoker.replica().await.revocations().revoke(revocation);
        if let Fault::Frozen(_) | Fault::Killed(_) = fault {
            sleep(outage).await;
            self.servers.end(fault, &self.realm).await;
        }

        let ended = Instant::now();
        if let Fault::ReplicasRestarted = fault {
            revoker.replica().await.await_stored().await;
            Service::restart_all(&self.services, &self.settings).await;
        }
        let refill = async {
            match fault {
                Fault::RedisFlushed => self.await_refill().await,
                _ => None,
            }
        };
        let (on_newcomer, on_others) = tokio::join!(refill, self.await_refusal(&doomed));
        let revocation_delay = on_newcomer.max(on_others).unwrap_or(ended) - ended;
        self.traffic.add(Kind::Revoked, &doomed);

        self.await_pass(&fresh).await;
        Step {
            fault,
            since_rotation,
            revocation_delay,
            logout_delay: self.log_out_in_keycloak().await,
        }
    }

    /// A replica that starts on the emptied store must learn of all earlier revocations.
    async fn await_refill(&self) -> Option<Instant> {
        let newcomer = Replica::start(&self.settings, Validation::Local).await;
        let mut last_pass = None;
        for token in self.traffic.revoked() {
            last_pass = last_pass.max(newcomer.await_refusal(&token).await);
        }
        last_pass
    }

    async fn log_out_in_keycloak(&self) -> Duration {
        let tokens = self.accepted_login().await;
        self.realm.logout("spa", &tokens).await;
        let logged_out = Instant::now();
        let last_pass = self.await_refusal(&tokens.access_token).await;
        self.traffic.add(Kind::Revoked, &tokens.access_token);
        last_pass.unwrap_or(logged_out) - logged_out
    }

    /// A new session, whose token every replica has let pass.
    async fn accepted_login(&self) -> Tokens {
        let tokens = self.realm.login("spa", "alice").await;
        self.await_pass(&tokens.access_token).await;
        tokens
    }

    async fn await_pass(&self, token: &str) {
        for service in &self.services {
            service.replica().await.await_pass(token).await;
        }
    }

    /// Gives the time at which the token last passed on any replica.
    async fn await_refusal(&self, token: &str) -> Option<Instant> {
        let refusals = (self.services.iter())
            .map(|service| async { service.replica().await.await_refusal(token).await });
        join_all(refusals).await.into_iter().flatten().max()
    }
}
