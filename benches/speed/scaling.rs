//! What ten times the usual size costs. Linear growth gives at most 10.

use std::time::{Duration, Instant};

use axum::Router;
use axum::body::Body;
use axum::http::{HeaderValue, Request};
use serde_json::{Value, json};
use tower::ServiceExt;
use tower_keycloak::dpop::{MemoryReplayStore, ReplayStore};
use tower_keycloak::login::{MemorySessionStore, SessionStore, TokenRoutes};
use tower_keycloak::oauth::OAuthClient;
use tower_keycloak::revocation::{Revocation, RevocationList};
use tower_keycloak::roles::RolePolicy;
use tower_keycloak::{AuthLayer, Config, Validation};
use tower_keycloak_core::internal::usable_keys;
use tower_keycloak_testkit::{FakeRealm, Token};
use tower_keycloak_tests::{Call, claims_of, serve};

use crate::contestants::{bare, ours};
use crate::race::lap;
use crate::{table, tokens};

const MINUTE: Duration = Duration::from_secs(60);

/// Times `work` on what `prepare` makes of each size, in turns.
async fn compare<T>(
    what: &str,
    usual: usize,
    prepare: impl AsyncFn(usize) -> T,
    work: impl AsyncFn(&mut T),
) {
    let mut sizes = [
        (prepare(usual).await, Vec::new()),
        (prepare(usual * 10).await, Vec::new()),
    ];
    for _ in 0..101 {
        for (input, times) in &mut sizes {
            let start = Instant::now();
            work(input).await;
            times.push(start.elapsed());
        }
    }
    let [small, large] = sizes.map(|(_, mut times)| *times.select_nth_unstable(50).1);
    println!(
        "| {what} | {} | {} | {:.1} |",
        table::grouped(usual),
        match small.as_secs_f64() * 1e6 {
            micros @ ..1000.0 => format!("{micros:.0} µs"),
            micros => format!("{:.1} ms", micros / 1000.0),
        },
        large.div_duration_f64(small)
    );
}

async fn protected(config: Config) -> Router {
    bare()
        .layer(AuthLayer::new(ours(config).await))
        .with_state(())
}

async fn send((router, tokens): &mut (Router, Vec<HeaderValue>)) {
    lap(router, tokens).await;
}

pub async fn run(realm: &FakeRealm) {
    table::start(
        "Scaling",
        "Work | Usual size | Time | Ten times the size, × that time",
    );
    of_tokens(realm).await;
    of_bodies(realm).await;
    of_stores(realm).await;
}

async fn of_tokens(realm: &FakeRealm) {
    let policy = RolePolicy::default().implies("role-0", ["implied"]);
    let uncached = protected(realm.config().roles(policy).cache_bytes(0)).await;
    let with = |token| {
        (
            uncached.clone(),
            vec![format!("Bearer {}", realm.sign(token)).try_into().unwrap()],
        )
    };
    let claims = |count| {
        (0..count).fold(Token::user("alice"), |token, n| {
            token.claim(&format!("claim-{n:03}"), "x".repeat(20))
        })
    };
    let roles = |count, kinds| {
        Token::user("alice").realm_roles((0..count).map(|n| format!("role-{}", n % kinds)))
    };
    let nested = |depth| {
        Token::user("alice").claim(
            "groups",
            (0..depth).fold(json!(1), |inner, _| Value::Array(vec![inner])),
        )
    };
    compare(
        "A new token, by its claims",
        100,
        async |count| with(claims(count)),
        send,
    )
    .await;
    compare(
        "A new token, by its roles",
        300,
        async |count| with(roles(count, count)),
        send,
    )
    .await;
    compare(
        "A new token, by repeats of a role that implies another",
        300,
        async |count| with(roles(count, 1)),
        send,
    )
    .await;
    compare(
        "A new token, by its levels of nesting",
        100,
        async |depth| with(nested(depth)),
        send,
    )
    .await;
}

async fn of_bodies(realm: &FakeRealm) {
    let keys = Call::get(format!("{}/protocol/openid-connect/certs", realm.issuer()))
        .send()
        .await
        .json();
    let key_set = async |count| {
        (
            count,
            json!({"keys": vec![&keys["keys"][0]; count]}).to_string(),
        )
    };
    compare("A JWKS, by its keys", 25, key_set, async |(count, json)| {
        assert_eq!(usable_keys(json.as_bytes()), Ok(*count))
    })
    .await;

    // With no password, the route answers without calling Keycloak.
    let auth = AuthLayer::new(ours(realm.config()).await);
    let routes: Router = TokenRoutes::new(OAuthClient::new(&realm.config()).unwrap(), auth)
        .router()
        .with_state(());
    let body = async |bytes| json!({"email": "a", "more": vec![1; bytes / 2]}).to_string();
    let post = async |body: &mut String| {
        let request = Request::post("/login")
            .body(Body::from(body.clone()))
            .unwrap();
        assert_eq!(routes.clone().oneshot(request).await.unwrap().status(), 400);
    };
    compare("A JSON body, by its bytes", 6000, body, post).await;

    let answering = async |bytes| {
        let token = realm.sign(Token::user("alice"));
        let mut answer = claims_of(&token);
        (answer["active"], answer["groups"]) = (json!(true), json!(vec!["/group"; bytes / 9]));
        let answer = answer.to_string();
        let server = serve(Router::new().fallback(async || answer)).await;
        let config = realm
            .config()
            .internal_url(server)
            .validation(Validation::Introspect);
        let layer = AuthLayer::new(tower_keycloak::Validator::new(&config).unwrap());
        (
            bare().layer(layer).with_state(()),
            vec![format!("Bearer {token}").try_into().unwrap()],
        )
    };
    compare(
        "An introspection reply, by its bytes",
        100_000,
        answering,
        send,
    )
    .await;
}

/// Each turn uses every entry once.
async fn of_stores(realm: &FakeRealm) {
    let cached = async |count| {
        (
            protected(realm.config()).await,
            tokens::signed(realm, 0..count),
        )
    };
    compare("Using each cached token once", 1000, cached, send).await;

    let ids = async |count| (0..count).map(|n| format!("{n:043}")).collect::<Vec<_>>();
    let revoke = async |ids: &mut Vec<String>| {
        let list = RevocationList::new();
        ids.iter()
            .for_each(|id| list.revoke(Revocation::session("issuer", id)));
    };
    compare("Filling the revocation list", 10_000, ids, revoke).await;
    let note = async |ids: &mut Vec<String>| {
        let store = MemoryReplayStore::default();
        for id in ids {
            assert!(store.first_use(id, MINUTE).await.unwrap());
        }
    };
    compare("Filling the store of DPoP proofs", 10_000, ids, note).await;
    let keep = async |ids: &mut Vec<String>| {
        let store = MemorySessionStore::default();
        for id in ids {
            assert!(store.swap(id, None, &[0; 2800], MINUTE).await.unwrap());
        }
    };
    compare("Filling the session store", 1000, ids, keep).await;
}
