//! Mixed tokens in every mode, while keys rotate and each server is frozen, killed and restarted.

mod traffic;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use axum::Router;
use axum::routing::get;
use serde_json::json;
use tokio::task::JoinSet;
use tokio::time::sleep;
use tower_keycloak::accounts::{Account, Accounts, SqlUserStore};
use tower_keycloak::revocation::{FeedHandle, RedisSharing, Revocation, RevocationList};
use tower_keycloak::{AuthLayer, Database, Redis, Validation};
use tower_keycloak_testkit::Outage;

pub use self::traffic::Tally;
use self::traffic::{Kind, Traffic};
use crate::own_server::OwnServer;
use crate::{Call, Keycloak, Realm, RedisServer, claims_of, client, eventually, serve};

/// How large a soak is.
pub struct Plan {
    /// Otherwise the stand-in plays Keycloak's outages.
    pub real_keycloak: bool,
    /// For each mode, at least.
    pub requests: u64,
    pub connections: usize,
    /// How long a server stays frozen, or dead. Timeouts and caches last half as long.
    pub fault: Duration,
}

#[derive(Debug, Clone, Copy)]
enum Victim {
    Keycloak,
    Redis,
    Postgres,
}

pub struct Service {
    pub mode: Validation,
    pub tally: Arc<Tally>,
    url: String,
    _sharing: FeedHandle,
}

/// The realms come first, so that they are dropped while their server lives.
struct Soak {
    realm: Realm,
    foreign: Realm,
    keycloak: Option<OwnServer>,
    redis: RedisServer,
    postgres: OwnServer,
    /// Another replica's list, which reaches the services through Redis alone.
    list: RevocationList,
    services: Vec<Service>,
    traffic: Arc<Traffic>,
}

/// Runs it, and tells `after_step` of each step. Any wrong answer is a panic.
pub async fn run(plan: Plan, mut after_step: impl FnMut(&str)) -> Vec<Service> {
    let mut soak = Soak::start(&plan).await;
    let _sharing = RedisSharing::new(&Redis::new(&soak.redis.url()).unwrap(), &soak.list).spawn();
    soak.add_first_tokens().await;
    let mut senders = JoinSet::new();
    for (service, first) in soak
        .services
        .iter()
        .flat_map(|service| (0..plan.connections).map(move |first| (service, first)))
    {
        senders.spawn(
            soak.traffic
                .clone()
                .send(service.url.clone(), service.tally.clone(), first),
        );
    }
    let steps = async {
        for victim in [Victim::Keycloak, Victim::Redis, Victim::Postgres] {
            for freezes in [true, false] {
                // Keycloak's file database loses its last second in a kill, new keys and sessions too.
                sleep(plan.fault / 2).await;
                soak.set_broken(victim, freezes, true).await;
                sleep(plan.fault).await;
                soak.set_broken(victim, freezes, false).await;
                soak.await_recovery().await;
                after_step(&format!(
                    "{victim:?} {}",
                    if freezes { "frozen" } else { "killed" }
                ));
            }
        }
        while soak
            .services
            .iter()
            .any(|service| service.tally.requests() < plan.requests)
        {
            sleep(Duration::from_millis(100)).await;
        }
        after_step("the rest");
    };
    tokio::select! {
        () = steps => soak.traffic.is_over.store(true, Relaxed),
        ended = senders.join_next() => panic!("a sender ended: {ended:?}"),
    }
    senders.join_all().await;
    std::mem::take(&mut soak.services)
}

async fn await_keycloak(url: &str) {
    let (start, master) = (Instant::now(), format!("{url}/realms/master"));
    while !client()
        .get(&master)
        .send()
        .await
        .is_ok_and(|reply| reply.status() == 200)
    {
        assert!(
            start.elapsed() < Duration::from_secs(300),
            "Keycloak did not start"
        );
        sleep(Duration::from_millis(200)).await;
    }
}

impl Soak {
    async fn start(plan: &Plan) -> Self {
        let (own, postgres) = (
            plan.real_keycloak.then(|| OwnServer::start("keycloak")),
            OwnServer::start("postgres"),
        );
        let keycloak = match &own {
            Some(server) => Keycloak::at(
                format!("http://127.0.0.1:{}", server.port),
                crate::Version::V26_7,
            ),
            None => Keycloak::stand_in().await,
        };
        if own.is_some() {
            await_keycloak(&keycloak.url).await;
        }
        let realm = keycloak.realm_with(|realm| {
            realm["accessTokenLifespan"] = json!(1800);
            let mut brief = realm["clients"][1].clone();
            (brief["clientId"], brief["attributes"]) =
                (json!("brief"), json!({"access.token.lifespan": "1"}));
            realm["clients"].as_array_mut().unwrap().push(brief);
        });
        let (realm, redis) = (realm.await, RedisServer::start().await);
        let database = format!("postgres://postgres@127.0.0.1:{}/postgres", postgres.port);
        let open = async || SqlUserStore::open(&Database::new(&database).unwrap()).await;
        eventually("PostgreSQL answers", async || open().await.is_ok()).await;

        let mut services = Vec::new();
        for mode in [
            Validation::Local,
            Validation::Hybrid,
            Validation::Introspect,
        ] {
            let (list, short) = (RevocationList::new(), plan.fault / 2);
            let config = realm
                .config("api")
                .validation(mode)
                .revocations(list.clone())
                .jwt_leeway(Duration::ZERO);
            let config = config
                .timeout(short)
                .introspection_ttl(short)
                .max_staleness(short)
                .outage_grace(short);
            let accounts = Accounts::builder(&config, open().await.unwrap())
                .cache_lifetime(short)
                .build()
                .unwrap();
            let route = get(async |account: Account| account.id.to_string());
            let app = Router::new()
                .route("/", route)
                .layer(accounts.layer())
                .layer(
                    AuthLayer::new(accounts).on_refusal(move |refusal, response| {
                        *response.body_mut() = format!("{mode:?}: {refusal}")
                    }),
                );
            let sharing = RedisSharing::new(&Redis::new(&redis.url()).unwrap(), &list).spawn();
            services.push(Service {
                mode,
                tally: Arc::default(),
                url: serve(app).await,
                _sharing: sharing,
            });
        }
        let foreign = keycloak.realm().await;
        Self {
            realm,
            foreign,
            keycloak: own,
            redis,
            postgres,
            list: RevocationList::new(),
            services,
            traffic: Arc::default(),
        }
    }

    async fn add_first_tokens(&self) {
        let expired = self.realm.login("brief", "alice").await.access_token;
        let foreign = self.foreign.login("spa", "alice").await.access_token;
        let signed = self.realm.login("spa", "alice").await.access_token;
        let forged = format!(
            "{}.{}",
            signed.rsplit_once('.').unwrap().0,
            foreign.rsplit_once('.').unwrap().1
        );
        self.await_recovery().await;
        self.await_status(&expired, 401).await;
        for (kind, token) in [
            (Kind::Expired, expired),
            (Kind::Foreign, foreign),
            (Kind::Forged, forged),
        ] {
            self.traffic.add(kind, &token);
        }
    }

    async fn set_broken(&mut self, victim: Victim, freezes: bool, is_broken: bool) {
        let own = match (victim, &mut self.keycloak) {
            (Victim::Postgres, _) => &mut self.postgres,
            (Victim::Keycloak, Some(own)) => own,
            (Victim::Keycloak, None) => {
                let outage = is_broken.then_some(if freezes { Outage::Hang } else { Outage::Down });
                return self
                    .realm
                    .keycloak
                    .stand_in
                    .as_ref()
                    .unwrap()
                    .set_outage(outage);
            }
            (Victim::Redis, _) if freezes => return self.redis.set_frozen(is_broken),
            (Victim::Redis, _) if is_broken => return self.redis.kill(),
            (Victim::Redis, _) => return self.redis.restart().await,
        };
        match (freezes, is_broken) {
            (true, _) => own.set_frozen(is_broken),
            (false, true) => own.kill(),
            (false, false) => own.restart(),
        }
        if self.keycloak.is_some() && !is_broken {
            await_keycloak(&self.realm.keycloak.url).await;
        }
    }

    /// A new key's token takes Keycloak, its row PostgreSQL, and its revocation Redis.
    async fn await_recovery(&self) {
        self.realm.rotate_key().await;
        for user in ["alice", "bob", "carol"] {
            self.traffic.add(
                Kind::Valid,
                &self.realm.login("spa", user).await.access_token,
            );
        }
        let token = self.realm.login("spa", "alice").await.access_token;
        self.await_status(&token, 200).await;
        self.list.revoke(Revocation::session(
            &self.realm.issuer,
            claims_of(&token)["sid"].as_str().unwrap(),
        ));
        self.await_status(&token, 401).await;
        self.traffic.add(Kind::Revoked, &token);
    }

    async fn await_status(&self, token: &str, status: u16) {
        for Service { mode, url, .. } in &self.services {
            let answers = async || Call::get(url).bearer(token).send().await.status == status;
            eventually(&format!("{mode:?} mode answers {status}"), answers).await;
        }
    }
}
