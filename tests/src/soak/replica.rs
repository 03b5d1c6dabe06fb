//! One replica of the service under test.

use std::time::{Duration, Instant};

use axum::Router;
use axum::routing::get;
use tokio::runtime::{Builder, Runtime};
use tower_keycloak::accounts::{Account, SqlUserStore};
use tower_keycloak::revocation::RevocationList;
use tower_keycloak::{Config, Database, Keycloak, Redis, Validation};

use crate::{Call, client, eventually, serve};

/// Redis's default.
const LONGEST_REDIS_TIMEOUT: Duration = Duration::from_secs(2);

/// What all replicas have in common.
#[derive(Clone)]
pub(super) struct Settings {
    pub(super) config: Config,
    pub(super) redis_url: String,
    pub(super) database_url: String,
    pub(super) timeout: Duration,
}

/// It has a runtime of its own, so that all its tasks and connections end with it, as those of a
/// killed process do.
pub(super) struct Replica {
    pub(super) url: String,
    mode: Validation,
    keycloak: Keycloak,
    runtime: Option<Runtime>,
}

impl Replica {
    /// Returns as soon as its readiness probe says so.
    pub(super) async fn start(settings: &Settings, mode: Validation) -> Self {
        let runtime = Builder::new_multi_thread()
            .worker_threads(1)
            .enable_all()
            .build()
            .unwrap();
        let serving = runtime.spawn(assemble_and_serve(settings.clone(), mode));
        let (keycloak, url) = serving.await.unwrap();
        let replica = Self {
            url,
            mode,
            keycloak,
            runtime: Some(runtime),
        };
        let probe = format!("{}/ready", replica.url);
        let is_ready = async || Call::get(&probe).send().await.status == 200;
        eventually(&format!("{mode:?} mode is ready"), is_ready).await;
        replica
    }

    pub(super) fn revocations(&self) -> &RevocationList {
        self.keycloak.revocations().unwrap()
    }

    pub(super) async fn await_stored(&self) {
        let is_stored = async || self.revocations().flush().await.is_ok();
        eventually("its revocations are in Redis", is_stored).await;
    }

    pub(super) async fn await_pass(&self, token: &str) {
        eventually(&format!("{:?} mode lets it pass", self.mode), async || {
            let answer = Call::get(&self.url).bearer(token).send().await;
            assert!(
                matches!(answer.status, 200 | 503),
                "a valid token got {answer:?}"
            );
            answer.status == 200
        })
        .await;
    }

    /// Gives the time at which the token last passed, if it did. A 503 lets nobody in.
    pub(super) async fn await_refusal(&self, token: &str) -> Option<Instant> {
        let mut last_pass = None;
        eventually(&format!("{:?} mode refuses it", self.mode), async || {
            let status = Call::get(&self.url).bearer(token).send().await.status;
            if status == 200 {
                last_pass = Some(Instant::now());
            }
            status == 401
        })
        .await;
        last_pass
    }
}

impl Drop for Replica {
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

async fn assemble_and_serve(settings: Settings, mode: Validation) -> (Keycloak, String) {
    let timeout = settings.timeout;
    let config = (settings.config)
        .http_client(client())
        .validation(mode)
        .jwt_leeway(Duration::ZERO)
        .timeout(timeout)
        .introspection_ttl(timeout)
        .max_staleness(timeout)
        .outage_grace(timeout);
    let redis = Redis::new(&settings.redis_url).unwrap();
    let database = Database::new(&settings.database_url).unwrap();
    let users = SqlUserStore::open(&database).await.unwrap();
    let keycloak = Keycloak::builder(config)
        .store(redis.timeout(timeout.min(LONGEST_REDIS_TIMEOUT)))
        .revocation()
        .accounts(users, move |accounts, _| {
            Ok(accounts.cache_lifetime(timeout))
        })
        .auth_layer(move |auth| {
            auth.on_refusal(move |refusal, response| {
                *response.body_mut() = format!("{mode:?}: {refusal}")
            })
        })
        .build()
        .unwrap();
    let app = Router::new()
        .route("/", get(async |account: Account| account.id.to_string()))
        .route_layer(keycloak.accounts().unwrap().layer())
        .route_layer(keycloak.layer())
        .merge(keycloak.router());
    (keycloak, serve(app).await)
}
