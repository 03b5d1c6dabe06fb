//! How many allocations a request takes, which does not depend on the machine.
//!
//! This is a binary of its own, since it replaces the allocator and needs logging to be off, while
//! the suite installs a logger for its whole process.

#[path = "../benches/speed/allocator.rs"]
#[expect(dead_code, reason = "the benchmark uses the rest")]
mod allocator;
#[path = "../benches/speed/tokens.rs"]
mod tokens;

use std::sync::Arc;

use axum::body::Body;
use axum::http::{HeaderValue, Request, header};
use axum::routing::get;
use axum::{Extension, Router};
use futures_util::FutureExt;
use tower::Service;
use tower_keycloak::revocation::{Revocation, RevocationList};
use tower_keycloak::{AuthLayer, Claims, Config, Keycloak, Principal, RequireLayer, Validator};
use tower_keycloak_testkit::FakeRealm;

/// What a token's first request adds: the principal, its claims and the signed bytes, and three
/// stacks that serde_json keeps while it checks the nested claims.
const FIRST_REQUEST: u64 = 6;

struct Fixture {
    _realm: FakeRealm,
    config: Config,
    tokens: Vec<HeaderValue>,
    /// The count of a layer that only inserts an `Arc`. These allocations are axum's and http's.
    floor: u64,
}

impl Fixture {
    async fn new() -> Self {
        let (realm, list) = (FakeRealm::start().await, RevocationList::new());
        list.revoke(Revocation::subject(&realm.issuer(), "someone else"));
        let tokens = tokens::signed(&realm, 0..101);
        Self {
            config: realm.config().revocations(list),
            floor: count(&bare().layer(Extension(Arc::new(()))), &tokens, 200),
            tokens,
            _realm: realm,
        }
    }

    async fn auth_layer(&self) -> AuthLayer {
        let validator = Validator::new(&self.config).unwrap();
        validator.ready().await;
        AuthLayer::new(validator)
    }

    /// Returns the counts over the floor for a token's first request, and for its second.
    fn cold_and_warm(&self, router: &Router, status: u16) -> [u64; 2] {
        [(); 2].map(|()| count(router, &self.tokens, status) - self.floor)
    }
}

fn bare() -> Router {
    Router::new().route("/", get(async || "ok"))
}

/// Returns the median request's count, since a few requests also make the cache's table grow.
fn count(router: &Router, tokens: &[HeaderValue], status: u16) -> u64 {
    let mut router = router.clone().with_state::<()>(());
    let mut counts = Vec::new();
    for token in tokens {
        let request = Request::get("/").header(header::AUTHORIZATION, token);
        let request = request.body(Body::empty()).unwrap();
        let before = allocator::allocations();
        // It is polled once, so no other task of this thread can run and be counted.
        let response = router.call(request).now_or_never();
        counts.push(allocator::allocations() - before);
        assert_eq!(
            response.expect("it does not wait").unwrap().status(),
            status
        );
    }
    counts.sort_unstable();
    counts[counts.len() / 2]
}

#[tokio::test]
async fn a_cached_token_adds_no_allocation_and_a_new_one_few() {
    let fixture = Fixture::new().await;
    let router = bare().layer(fixture.auth_layer().await);
    assert_eq!(fixture.cold_and_warm(&router, 200), [FIRST_REQUEST, 0]);
}

#[tokio::test]
async fn the_assembled_layer_and_a_role_guard_add_none() {
    let fixture = Fixture::new().await;
    let keycloak = Keycloak::builder(fixture.config.clone()).build().unwrap();
    keycloak.validator().ready().await;
    // The first validation waits until the background tasks have started.
    assert!(keycloak.validator().validate("junk").await.is_err());
    let router = bare().layer((keycloak.layer(), RequireLayer::any_role(["manager"])));
    assert_eq!(fixture.cold_and_warm(&router, 200), [FIRST_REQUEST, 0]);
}

#[tokio::test]
async fn extractors_add_none_for_a_cached_token() {
    #[derive(serde::Deserialize)]
    struct Profile {
        given_name: String,
    }

    async fn greet(user: Principal, profile: Claims<Profile>) -> &'static str {
        assert!(user.has_role("manager") && profile.given_name == "Alexandra");
        "ok"
    }

    let fixture = Fixture::new().await;
    let router = Router::new().route("/", get(greet));
    let [_, warm] = fixture.cold_and_warm(&router.layer(fixture.auth_layer().await), 200);
    assert_eq!(warm, 0);
}

#[tokio::test]
async fn a_refusal_takes_few() {
    let fixture = Fixture::new().await;
    let auth = fixture.auth_layer().await;
    let router = bare().layer((auth, RequireLayer::any_role(["auditor"])));
    let [_, forbidden] = fixture.cold_and_warm(&router, 403);
    let junk: Vec<_> = fixture.tokens.iter().map(tokens::scrambled).collect();
    let unauthorized = count(&router, &junk, 401) - fixture.floor;
    assert!(forbidden <= 8, "a 403 takes {forbidden} more");
    assert!(unauthorized <= 5, "a 401 takes {unauthorized} more");
}
