//! What a cached account and a cached permission add to a warm bearer request.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use axum::Router;
use axum::http::HeaderMap;
use axum::http::header::AUTHORIZATION;
use axum::routing::get;
use tower_keycloak::accounts::{Account, Accounts, SqlUserStore};
use tower_keycloak::extend::async_trait;
use tower_keycloak::permissions::{Authorizer, Permissions, Resource};
use tower_keycloak::revocation::RevocationList;
use tower_keycloak::{AuthLayer, Database, Keycloak, Principal, Refusal, Validator};
use tower_keycloak_testkit::FakeRealm;

use crate::race::{Contestant, race};
use crate::{table, tokens};

const USERS: usize = 1000;
const HOUR: Duration = Duration::from_secs(3600);

/// Allows everything, and counts the questions that reach it.
struct Counting(Arc<AtomicUsize>);

#[async_trait]
impl Authorizer for Counting {
    async fn allows(&self, _: &Principal, _: &str, _: &Resource) -> Result<bool, Refusal> {
        self.0.fetch_add(1, Ordering::Relaxed);
        Ok(true)
    }
}

/// Each contestant has caches of its own, so that none warms the processor's cache for another.
pub async fn run() {
    let realm = FakeRealm::start().await;
    let config = realm.config().revocations(RevocationList::new());
    let callers: Vec<_> = (tokens::signed(&realm, 0..USERS).into_iter())
        .map(|token| HeaderMap::from_iter([(AUTHORIZATION, token)]))
        .collect();
    let auth = || AuthLayer::new(Validator::new(&config).unwrap());
    let users = async || {
        let database = Database::new("sqlite::memory:").unwrap();
        SqlUserStore::open(&database).await.unwrap()
    };
    let account = async || {
        let accounts = Accounts::builder(&config, users().await);
        accounts.cache_lifetime(HOUR).build().unwrap().layer()
    };
    let assembled = Keycloak::builder(config.clone()).accounts(users().await, |accounts, _| {
        Ok(accounts.cache_lifetime(HOUR))
    });
    let questions = Arc::<AtomicUsize>::default();
    let permission = || {
        let permissions = Permissions::new(Counting(questions.clone())).cache_lifetime(HOUR);
        permissions.on_path("read", "order", "id")
    };
    let bare = || Router::new().route("/orders/{id}", get(async || "ok"));
    let taking_account = Router::new().route("/orders/{id}", get(async |_: Account| "ok"));
    let field = [
        ("The bare router", bare()),
        ("A warm bearer request", bare().layer(auth())),
        (
            "`Keycloak::layer`, which refuses blocked accounts",
            bare().layer(assembled.build().unwrap().layer()),
        ),
        (
            "With a cached account for the handler",
            bare().layer((auth(), account().await)),
        ),
        (
            "The same, and the handler takes the `Account`",
            taking_account.layer((auth(), account().await)),
        ),
        (
            "With a cached permission",
            bare().layer((auth(), permission())),
        ),
        (
            "The same, as an axum layer of its own",
            bare().route_layer(permission()).route_layer(auth()),
        ),
    ];
    let costs =
        race(field.map(|(name, router)| Contestant::new(name, router, callers.clone()))).await;
    assert_eq!(
        questions.load(Ordering::Relaxed),
        2 * USERS,
        "answers are cached"
    );

    table(
        &format!("Accounts and permissions, for {USERS} users in turn"),
        "Request | Time | Extra time over the bearer request, × bare router | Allocations",
    );
    let [bare, bearer, ..] = costs.map(|cost| cost.microseconds);
    for (row, cost) in costs.iter().enumerate() {
        let more = match row {
            0 | 1 => String::new(),
            _ => format!("{:.2}", (cost.microseconds - bearer) / bare),
        };
        println!(
            "| {} | {:.2} µs | {more} | {:.0} |",
            cost.name, cost.microseconds, cost.allocations
        );
    }
}
