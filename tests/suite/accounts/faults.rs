//! Fails each step of registration and of migration in turn. A step is a call to Keycloak or to
//! the store.

use std::sync::{Arc, Mutex};

use axum::body::{Body, to_bytes};
use axum::extract::Request;
use axum::http::StatusCode;
use tower_keycloak::accounts::{Selection, Uuid};
use tower_keycloak::extend::async_trait;
use tower_keycloak::{Cause, Refusal};
use tower_keycloak_tests::{OLD_PASSWORD, on_every_keycloak, serve};

use super::*;

on_every_keycloak!(
    registration_survives_a_fault_at_each_step,
    migration_survives_a_fault_at_each_step
);

#[derive(Clone, Default)]
pub struct Faults(Arc<Mutex<Plan>>);

#[derive(Default)]
struct Plan {
    steps_left: Option<usize>,
    /// Nothing happens from the step on. Otherwise the step happens, and only its answer is lost.
    crashes: bool,
    has_struck: bool,
}

impl Faults {
    pub fn crash_at(&self, step: usize) {
        self.arm(step, true);
    }

    pub fn arm(&self, step: usize, crashes: bool) {
        *self.0.lock().unwrap() = Plan {
            steps_left: Some(step),
            crashes,
            has_struck: false,
        };
    }

    /// Whether the fault had struck.
    pub fn heal(&self) -> bool {
        std::mem::take(&mut *self.0.lock().unwrap()).has_struck
    }

    async fn step<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        let (strikes, crashes) = {
            let plan = &mut *self.0.lock().unwrap();
            let strikes = plan.steps_left == Some(0) || plan.has_struck && plan.crashes;
            plan.steps_left = plan.steps_left.and_then(|left| left.checked_sub(1));
            plan.has_struck |= strikes;
            (strikes, plan.crashes)
        };
        if strikes && crashes {
            return None;
        }
        Some(work.await).filter(|_| !strikes)
    }

    /// Sends the configuration's calls through a proxy of ours.
    pub async fn between(&self, config: Config) -> Config {
        let faults = self.clone();
        let forward = async move |request: Request| {
            let (head, body) = request.into_parts();
            let request = Request::from_parts(head, to_bytes(body, usize::MAX).await.unwrap());
            // Keys are fetched in the background, at no fixed step.
            let is_step = !["/certs", "/openid-configuration"]
                .iter()
                .any(|end| request.uri().path().ends_with(end));
            let client = tower_keycloak_tests::client();
            let call = client.execute(request.try_into().unwrap());
            let reply = if is_step {
                faults.step(call).await
            } else {
                Some(call.await)
            };
            reply
                .map(|reply| axum::http::Response::from(reply.unwrap()).map(Body::new))
                .ok_or(StatusCode::INTERNAL_SERVER_ERROR)
        };
        let proxy = reqwest::Proxy::all(serve(Router::new().fallback(forward)).await).unwrap();
        config.http_client(reqwest::Client::builder().proxy(proxy).build().unwrap())
    }
}

pub struct FaultyStore(pub SqlUserStore, pub Faults);

impl FaultyStore {
    async fn step<T>(&self, work: impl Future<Output = Result<T, Refusal>>) -> Result<T, Refusal> {
        self.1
            .step(work)
            .await
            .unwrap_or(Err(Refusal::new(Cause::Unavailable)))
    }
}

#[async_trait]
impl UserStore for FaultyStore {
    async fn find(&self, key: AccountKey<'_>) -> Result<Option<Account>, Refusal> {
        self.step(self.0.find(key)).await
    }

    async fn insert(&self, account: &Account) -> Result<Written, Refusal> {
        self.step(self.0.insert(account)).await
    }

    async fn update(&self, account: &Account) -> Result<Written, Refusal> {
        self.step(self.0.update(account)).await
    }

    async fn page(
        &self,
        which: Selection,
        after: Option<Uuid>,
        limit: u32,
    ) -> Result<Vec<Account>, Refusal> {
        self.step(self.0.page(which, after, limit)).await
    }

    async fn count(&self) -> Result<u64, Refusal> {
        self.0.count().await
    }
}

/// Runs `interrupted` with a fault at its first step, then at its second, until it has no more.
/// After each, `recover` gives a token, whose user must be whole.
async fn at_each_step(
    world: &World,
    configure: impl Fn(AccountsBuilder) -> AccountsBuilder,
    interrupted: impl AsyncFn(&Accounts, &str),
    recover: impl AsyncFn(&Accounts, &str) -> String,
) {
    let faults = Faults::default();
    let config = faults.between(world.realm.config("api")).await;
    let faulty = configure(World::builder_on(
        &config,
        FaultyStore(world.store.clone(), faults.clone()),
    ))
    .build()
    .unwrap();
    let healthy = configure(world.builder()).build().unwrap();
    for crashes in [true, false] {
        for step in 0.. {
            let email = format!("{}@x.test", Uuid::new_v4());
            faults.arm(step, crashes);
            interrupted(&faulty, &email).await;
            let has_struck = faults.heal();

            let token = recover(&healthy, &email).await;
            let row = world.row(&email).await;
            assert_eq!(
                id_for(&router(&healthy), &token).await.text,
                row.id.to_string(),
                "step {step}"
            );
            assert!(
                has_default_roles(&token) && row.legacy_password_hash.is_none() && !row.needs_sync,
                "step {step}: {row:?}"
            );
            if !has_struck {
                assert!(step >= 4, "only {step} steps were seen");
                break;
            }
        }
    }
    let users = world
        .admin
        .users()
        .search("*@x.test*")
        .into_vec()
        .await
        .unwrap();
    assert_eq!(users.len() as u64, world.store.count().await.unwrap());
}

async fn registration_survives_a_fault_at_each_step(keycloak: Keycloak) {
    let world = World::new(&keycloak).await;
    for creates in [true, false] {
        let interrupted = async |accounts: &Accounts, email: &str| {
            let answer = register(email, NEW_PASSWORD).to(&router(accounts)).await;
            assert!([200, 503].contains(&answer.status), "{answer:?}");
        };
        let recover = async |accounts: &Accounts, email: &str| {
            let app = router(accounts);
            if login(email, NEW_PASSWORD).to(&app).await.status != 200 {
                register(email, NEW_PASSWORD).to(&app).await.expect(200);
            }
            access_token(&app, email, NEW_PASSWORD).await
        };
        at_each_step(
            &world,
            |builder| builder.create_at_first_sight(creates),
            interrupted,
            recover,
        )
        .await;
    }
}

async fn migration_survives_a_fault_at_each_step(keycloak: Keycloak) {
    let world = World::new(&keycloak).await;
    let recover = async |accounts: &Accounts, email: &str| {
        access_token(&router(accounts), email, OLD_PASSWORD).await
    };
    let in_bulk = async |accounts: &Accounts, email: &str| {
        world.add_legacy(email, |_| {}).await;
        let _ = accounts.migration().run(|_, _| {}).await;
    };
    at_each_step(&world, |builder| builder, in_bulk, recover).await;

    for in_bulk_first in [false, true] {
        let at_login = async |accounts: &Accounts, email: &str| {
            world.add_legacy(email, |_| {}).await;
            if in_bulk_first {
                world.accounts().migration().run(|_, _| {}).await.unwrap();
            }
            let answer = login(email, OLD_PASSWORD).to(&router(accounts)).await;
            assert!([200, 503].contains(&answer.status), "{answer:?}");
        };
        at_each_step(&world, |builder| builder, at_login, recover).await;
    }
}
