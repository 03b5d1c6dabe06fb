//! Fetching keys, under faults and floods.

use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::join_all;
use serde_json::{Value, json};
use tower_keycloak::Algorithm;
use tower_keycloak::{Cause, Config, Validator};
use tower_keycloak_testkit::{FakeRealm, Outage, Token};
use tower_keycloak_tests::{Call, eventually, settle};
use wiremock::matchers::path;
use wiremock::{Mock, MockServer, ResponseTemplate};

use crate::validation::cause;

const SECOND: Duration = Duration::from_secs(1);

/// Ed25519 keys are made, and sign, quickly.
pub async fn quick_realm() -> FakeRealm {
    let realm = FakeRealm::start().await;
    realm.rotate_key(Algorithm::Ed25519);
    realm.remove_old_keys();
    realm
}

fn junk(realm: &FakeRealm, number: usize) -> String {
    realm.sign(Token::user("mallory").header("kid", format!("junk-{number}")))
}

#[tokio::test]
async fn junk_neither_floods_keycloak_nor_gets_a_new_key_refused() {
    let realm = quick_realm().await;
    let started = Instant::now();
    let validator = Validator::new(&realm.config()).unwrap();
    for round in 0..3 {
        let flood = join_all(
            (0..200).map(async |n| cause(&validator, &junk(&realm, round * 200 + n)).await),
        );
        assert!(flood.await.iter().all(|cause| *cause == Cause::UnknownKey));
        realm.rotate_key(Algorithm::Ed25519);
        validator
            .validate(realm.sign(Token::user("alice")))
            .await
            .unwrap();
    }
    assert!(realm.keycloak().requests_to("/certs") as u64 <= started.elapsed().as_secs() + 1);
}

#[tokio::test]
async fn the_first_token_costs_one_fetch() {
    let realm = quick_realm().await;
    let validator = Validator::new(&realm.config()).unwrap();
    validator
        .validate(realm.sign(Token::user("alice")))
        .await
        .unwrap();
    tokio::time::sleep(SECOND).await;
    settle().await;
    assert_eq!(realm.keycloak().requests_to("/certs"), 1);
}

#[tokio::test]
async fn a_foreign_issuer_waits_for_nothing() {
    let realm = quick_realm().await;
    let validator = Validator::new(&realm.config()).unwrap();
    let foreign = realm.sign(
        Token::user("mallory")
            .header("kid", "new")
            .claim("iss", "http://127.0.0.1:1/realms/x"),
    );
    assert_eq!(
        cause(&validator, &foreign).now_or_never(),
        Some(Cause::WrongIssuer)
    );
}

#[tokio::test]
async fn the_queue_for_keys_is_bounded() {
    let realm = quick_realm().await;
    let validator = Validator::new(&realm.config()).unwrap();
    let token = junk(&realm, 0);
    let causes = join_all((0..1100).map(|_| cause(&validator, &token))).await;
    assert_eq!(
        causes
            .iter()
            .filter(|cause| **cause == Cause::Overloaded)
            .count(),
        1100 - 1024
    );
}

#[tokio::test]
async fn known_keys_serve_without_waiting_through_every_outage() {
    let realm = quick_realm().await;
    let validator = Validator::new(&realm.config().timeout(SECOND / 2).jwks_ttl(SECOND)).unwrap();
    validator.ready().await;
    for outage in [Outage::Down, Outage::Hang, Outage::Html] {
        realm.keycloak().set_outage(Some(outage));
        assert_eq!(
            cause(&validator, &junk(&realm, 0)).await,
            Cause::Unavailable,
            "{outage:?}"
        );
        validator
            .validate(realm.sign(Token::user("alice")))
            .now_or_never()
            .unwrap()
            .unwrap();
        assert!(validator.is_ready());
    }
}

#[tokio::test]
async fn a_service_starts_without_keycloak_and_recovers_by_itself() {
    let realm = quick_realm().await;
    realm.keycloak().set_outage(Some(Outage::Down));
    let validator = Validator::new(&realm.config()).unwrap();
    let token = realm.sign(Token::user("alice"));
    assert_eq!(validator.validate(&token).await.unwrap_err().status(), 503);
    assert!(!validator.is_ready());

    realm.keycloak().set_outage(None);
    eventually("keys arrive", async || validator.is_ready()).await;
    validator.validate(&token).await.unwrap();
}

#[tokio::test]
async fn a_cached_token_ends_with_its_key() {
    let realm = quick_realm().await;
    let validator = Validator::new(&realm.config().jwks_ttl(SECOND)).unwrap();
    let token = realm.sign(Token::user("alice"));
    validator.validate(&token).await.unwrap();
    realm.rotate_key(Algorithm::Ed25519);
    realm.remove_old_keys();
    eventually("the token is refused", async || {
        validator.validate(&token).await.is_err()
    })
    .await;
    assert_eq!(cause(&validator, &token).await, Cause::UnknownKey);
}

#[tokio::test]
async fn refreshing_ends_with_the_validator() {
    let realm = quick_realm().await;
    Validator::new(&realm.config().jwks_ttl(SECOND))
        .unwrap()
        .ready()
        .await;
    tokio::time::sleep(SECOND * 3 / 2).await;
    assert_eq!(realm.keycloak().requests_to("/certs"), 1);
}

#[test]
fn a_validator_outlives_the_runtime_that_it_was_first_used_in() {
    let server = tokio::runtime::Runtime::new().unwrap();
    let realm = server.block_on(quick_realm());
    let validator = Validator::new(&realm.config()).unwrap();
    for _ in 0..2 {
        realm.rotate_key(Algorithm::Ed25519);
        let runtime = tokio::runtime::Runtime::new().unwrap();
        runtime
            .block_on(validator.validate(realm.sign(Token::user("alice"))))
            .unwrap();
    }
}

/// Validates a good token against a server that publishes what `publish` makes of the real keys.
async fn with_published(
    publish: impl FnOnce(Value, &str) -> ResponseTemplate,
) -> Result<(), String> {
    let realm = quick_realm().await;
    let keys_url = format!("{}/protocol/openid-connect/certs", realm.issuer());
    let keys = Call::get(&keys_url).send().await.json();
    let server = MockServer::start().await;
    let issuer = format!("{}/realms/x", server.uri());
    let discovery = ResponseTemplate::new(200)
        .set_body_json(json!({"issuer": issuer, "jwks_uri": format!("{issuer}/keys")}));
    Mock::given(path("/realms/x/.well-known/openid-configuration"))
        .respond_with(discovery)
        .mount(&server)
        .await;
    Mock::given(path("/realms/x/keys"))
        .respond_with(publish(keys, &keys_url))
        .mount(&server)
        .await;

    let validator = Validator::new(&Config::new(&issuer).audience(["api"])).unwrap();
    let result = validator
        .validate(realm.sign(Token::user("alice").claim("iss", &issuer)))
        .await;
    result.map(drop).map_err(|refusal| refusal.to_string())
}

#[tokio::test]
async fn a_bad_key_costs_no_other() {
    let result = with_published(|keys, _| {
        let good = &keys["keys"][0];
        let same_id =
            json!({"kty": "RSA", "kid": good["kid"], "n": keys["keys"][1]["n"], "e": "AQAB"});
        let keys =
            json!({"keys": [null, {"kty": "future"}, {"kty": "RSA", "n": 5}, same_id, good]});
        ResponseTemplate::new(200).set_body_json(keys)
    });
    assert_eq!(result.await, Ok(()));
}

#[tokio::test]
async fn a_key_set_may_have_256_keys() {
    let full = |keys: Value, _: &str| {
        ResponseTemplate::new(200).set_body_json(json!({"keys": vec![&keys["keys"][0]; 256]}))
    };
    assert_eq!(with_published(full).await, Ok(()));
}

#[tokio::test]
async fn a_key_set_that_cannot_be_used_gives_no_answer() {
    let ok = |body: Value| ResponseTemplate::new(200).set_body_json(body);
    let (redirected, huge, many, empty) = tokio::join!(
        with_published(|_, real| ResponseTemplate::new(302).insert_header("location", real)),
        with_published(|keys, _| ok(json!({"keys": keys["keys"], "padding": "x".repeat(1 << 20)}))),
        with_published(|keys, _| ok(json!({"keys": vec![&keys["keys"][0]; 257]}))),
        with_published(|_, _| ok(json!({"keys": []}))),
    );
    assert!(redirected.unwrap_err().contains("redirect"));
    assert!(huge.unwrap_err().contains("over 1048576 bytes"));
    assert!(many.unwrap_err().contains("the limit is 256"));
    assert!(empty.unwrap_err().starts_with("misconfigured"));
}
