//! The rows of docs/reference/limits.md that no other suite covers: what fits passes, and one more
//! does not.

use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::join_all;
use serde_json::{Value, json};
use tower_keycloak::admin::{AdminClient, Method};
use tower_keycloak::login::{MemorySessionStore, SessionStore, Sessions, TokenRoutes};
use tower_keycloak::oauth::OAuthClient;
use tower_keycloak::roles::{Requirement, RolePolicy};
use tower_keycloak::{AuthLayer, Cause, Config, Validation, Validator};
use tower_keycloak_testkit::{FakeRealm, Token};
use tower_keycloak_tests::{Browser, Call, Keycloak, Logs, eventually};
use wiremock::matchers::path_regex;
use wiremock::{Mock, MockServer, ResponseTemplate};

use crate::browser_app::App;
use crate::validation::cause;

#[tokio::test]
async fn nesting_in_a_token_is_skipped_and_takes_no_stack() {
    let realm = FakeRealm::start().await;
    let validator = Validator::new(&realm.config()).unwrap();
    let nested = |depth| (0..depth).fold(json!(1), |inner, _| Value::Array(vec![inner]));
    for (depth, is_readable) in [(126, true), (127, false)] {
        let token = realm.sign(Token::user("alice").claim("groups", nested(depth)));
        let user = validator.validate(token).await.unwrap();
        assert_eq!(user.claims::<Value>().is_ok(), is_readable, "{depth}");
    }
    let deepest = format!(r#"{{"iss": {}{}}}"#, "[".repeat(24_000), "]".repeat(24_000));
    let token = format!("e30.{}.AA", crate::dpop::encode(deepest));
    assert_eq!(
        cause(&validator, &token).now_or_never(),
        Some(Cause::WrongIssuer)
    );
}

#[tokio::test]
async fn a_body_nested_too_deeply_is_refused() {
    let realm = FakeRealm::start().await;
    let config = realm.config();
    let auth = AuthLayer::new(Validator::new(&config).unwrap());
    let app = TokenRoutes::new(OAuthClient::new(&config).unwrap(), auth).router();
    for (depth, status) in [(126, 401), (127, 400), (30_000, 400)] {
        let body = format!(
            r#"{{"email": "a", "password": "b", "more": {}{}}}"#,
            "[".repeat(depth),
            "]".repeat(depth)
        );
        Call::post("/login")
            .body("application/json", body)
            .to(&app)
            .await
            .expect(status);
    }
    assert_eq!(realm.keycloak().requests_to("/token"), 1);
}

#[tokio::test]
async fn every_role_that_fits_in_a_token_counts() {
    let realm = FakeRealm::start().await;
    let policy = RolePolicy::default().implies("role-4999", ["implied"]);
    let validator = Validator::new(&realm.config().roles(policy)).unwrap();
    let with = |roles: std::ops::Range<u32>| {
        realm.sign(Token::user("alice").realm_roles(roles.map(|n| format!("role-{n}"))))
    };
    let user = validator.validate(with(1000..5000)).await.unwrap();
    assert!(
        user.roles().count() == 4001
            && user.meets(&Requirement::all_roles(["role-1000", "implied"]))
    );
    assert_eq!(
        cause(&validator, &with(1000..5100)).now_or_never(),
        Some(Cause::TokenTooLarge)
    );
}

#[tokio::test]
async fn an_admin_reply_may_have_16_mib() {
    let server = MockServer::start().await;
    let token =
        ResponseTemplate::new(200).set_body_json(json!({"access_token": "t", "expires_in": 300}));
    Mock::given(path_regex("/token$"))
        .respond_with(token)
        .mount(&server)
        .await;
    let config = Config::new(format!("{}/realms/x", server.uri()))
        .client_id("api")
        .client_secret("s");
    let admin = AdminClient::new(&config.timeout(Duration::from_secs(60))).unwrap();
    for (bytes, fits) in [(16 << 20, true), ((16 << 20) + 1, false)] {
        let reply = ResponseTemplate::new(200).set_body_bytes(vec![b'1'; bytes]);
        let _mounted = Mock::given(path_regex("^/admin/"))
            .respond_with(reply)
            .mount_as_scoped(&server)
            .await;
        let outcome = admin.raw(Method::POST, &["large"]).send().await;
        assert_eq!(
            outcome.map_err(|error| error.to_string().contains("over 16777216 bytes")),
            if fits { Ok(()) } else { Err(true) }
        );
    }
}

/// Each call is polled once, so it holds its place. Few connect, or they would use up the
/// process's sockets.
#[tokio::test]
async fn introspections_under_way_are_bounded() {
    let realm = FakeRealm::start().await;
    let client = reqwest::Client::builder()
        .tls_certs_only([])
        .no_proxy()
        .connector_layer(tower::limit::ConcurrencyLimitLayer::new(8));
    let config = realm.config().http_client(client.build().unwrap());
    let validator = Validator::new(&config.validation(Validation::Introspect)).unwrap();
    let token = realm.sign(Token::user("alice"));
    let overloaded = tokio::task::unconstrained(async {
        let mut calls: Vec<_> = (0..1025)
            .map(|_| Box::pin(cause(&validator, &token)))
            .collect();
        calls
            .iter_mut()
            .filter_map(|call| call.now_or_never())
            .collect::<Vec<_>>()
    });
    assert_eq!(overloaded.await, [Cause::Overloaded]);
    validator.validate(&token).await.unwrap();
}

#[tokio::test]
async fn the_cache_of_tokens_keeps_to_its_bytes() {
    use tower_keycloak::extend::{Credential, Verifier};
    let realm = FakeRealm::start().await;
    realm.rotate_key(tower_keycloak::Algorithm::Ed25519);
    let tokens: Vec<_> = (0..200)
        .map(|_| realm.sign(Token::user("alice").claim("more", "x".repeat(4000))))
        .collect();
    // An entry has the token and its claims, some 12 KB. In hybrid mode, only a cached one passes at once.
    for (bytes, expected) in [(0, 0..=0), (600_000, 20..=50), (60_000_000, 200..=200)] {
        let validator = Validator::new(
            &realm
                .config()
                .validation(Validation::Hybrid)
                .cache_bytes(bytes),
        )
        .unwrap();
        for token in &tokens {
            validator.validate(token).await.unwrap();
        }
        let cached = tokens
            .iter()
            .filter_map(|token| validator.verify_now(Credential::bearer(token)))
            .count();
        assert!(expected.contains(&cached), "{cached} in {bytes} bytes");
    }
}

#[tokio::test]
async fn a_full_session_store_drops_the_least_recent() {
    let store = MemorySessionStore::with_max_bytes(100_000);
    for number in 0..1000 {
        assert!(
            store
                .swap(
                    &number.to_string(),
                    None,
                    &[0; 1000],
                    Duration::from_secs(600)
                )
                .await
                .unwrap()
        );
    }
    let kept = async || {
        join_all((0..1000).map(async |n: u32| store.get(&n.to_string()).await.unwrap())).await
    };
    eventually("the store has evicted", async || {
        (1..=100).contains(&kept().await.iter().flatten().count())
    })
    .await;
    assert!(kept().await[0].is_none());
}

#[tokio::test]
async fn a_session_too_large_for_cookies_is_refused_with_its_reason() {
    let logs = Logs::capture();
    let long_role = "r".repeat(20_000);
    let with_it = |realm: &mut Value| {
        realm["roles"]["realm"]
            .as_array_mut()
            .unwrap()
            .push(json!({"name": long_role}));
        realm["users"][2]["realmRoles"] = json!([long_role]);
    };
    let in_cookies = |login: tower_keycloak::login::BrowserLoginBuilder| {
        login.sessions(Sessions::in_cookies(["k".repeat(32)]))
    };
    let (app, mut browser) = (
        App::start_in(&Keycloak::mock().await, with_it, in_cookies).await,
        Browser::default(),
    );
    browser
        .log_in_to(&app.at("/auth/login"), "carol")
        .await
        .expect(503);
    assert!(!browser.cookies.contains_key("session"));
    assert_eq!(logs.lines_with("cookies hold 30400").len(), 1);
}
