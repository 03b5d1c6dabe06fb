//! Introspection mode's calls, cache and faults.

use std::time::Duration;

use futures_util::future::join_all;
use serde_json::json;
use tower_keycloak::extend::{Credential, Verifier};
use tower_keycloak::{Cause, Config, Validation, Validator};
use tower_keycloak_testkit::{FakeRealm, Outage, Token};
use tower_keycloak_tests::{Call, claims_of};
use wiremock::matchers::{method, path};
use wiremock::{Mock, MockServer, ResponseTemplate};

use crate::validation::cause;

fn introspecting(config: Config) -> Validator {
    Validator::new(&config.validation(Validation::Introspect)).unwrap()
}

#[tokio::test]
async fn every_request_asks_but_junk_does_not() {
    let realm = FakeRealm::start().await;
    let validator = introspecting(realm.config());
    let token = realm.sign(Token::user("alice"));
    for _ in 0..3 {
        validator.validate(&token).await.unwrap();
        assert_eq!(cause(&validator, "junk").await, Cause::Malformed);
    }
    assert_eq!(realm.keycloak().requests_to("/introspect"), 3);
}

#[tokio::test]
async fn the_cache_shares_loads_expires_and_keeps_no_outage() {
    let realm = FakeRealm::start().await;
    let keycloak = realm.keycloak();
    let validator = introspecting(realm.config().introspection_ttl(Duration::from_secs(30)));
    let token = realm.sign(Token::user("alice"));
    assert!(
        join_all((0..20).map(|_| validator.validate(&token)))
            .await
            .iter()
            .all(Result::is_ok)
    );
    assert_eq!(keycloak.requests_to("/introspect"), 1);

    keycloak.clock().advance(Duration::from_secs(30));
    keycloak.set_outage(Some(Outage::Down));
    assert_eq!(cause(&validator, &token).await, Cause::Unavailable);
    keycloak.set_outage(None);
    validator.validate(&token).await.unwrap();
    assert_eq!(keycloak.requests_to("/introspect"), 3);
}

#[tokio::test]
async fn an_outage_is_never_the_callers_fault() {
    let realm = FakeRealm::start().await;
    let validator = introspecting(realm.config().timeout(Duration::from_millis(200)));
    let token = realm.sign(Token::user("alice"));
    for outage in [Outage::Down, Outage::Hang, Outage::Html] {
        realm.keycloak().set_outage(Some(outage));
        assert_eq!(
            cause(&validator, &token).await,
            Cause::Unavailable,
            "{outage:?}"
        );
    }
}

#[tokio::test]
async fn an_active_answer_is_checked_like_a_token() {
    let server = MockServer::start().await;
    let issuer = format!("{}/realms/x", server.uri());
    let token = FakeRealm::start()
        .await
        .sign(Token::user("alice").claim("iss", &issuer));
    let validator = introspecting(
        Config::new(&issuer)
            .client_id("api")
            .client_secret("s")
            .strict_audience(true),
    );
    for (claim, value, expected) in [
        (
            "iss",
            json!("http://127.0.0.1:1/realms/x"),
            Cause::WrongIssuer,
        ),
        ("aud", json!("other"), Cause::WrongAudience),
        ("typ", json!("Refresh"), Cause::WrongTokenType),
        ("cnf", json!({"jkt": "x"}), Cause::SenderBound),
        ("active", json!("true"), Cause::Unavailable),
    ] {
        let mut answer = claims_of(&token);
        answer["active"] = json!(true);
        answer[claim] = value;
        let mock = Mock::given(method("POST"))
            .respond_with(ResponseTemplate::new(200).set_body_json(answer));
        let _mounted = mock.mount_as_scoped(&server).await;
        assert_eq!(cause(&validator, &token).await, expected);
    }
}

#[tokio::test]
async fn an_answer_must_name_the_key_that_its_token_is_bound_to() {
    let (signer, server) = (crate::keys::quick_realm().await, MockServer::start().await);
    let bound = Token::user("alice").claim("cnf", json!({"jkt": "key"}));
    let (token, validator) = (
        signer.sign(bound),
        introspecting(signer.config().internal_url(server.uri())),
    );
    for (binding, proven, passes) in [
        (json!({"jkt": "key"}), "key", true),
        (json!({"jkt": "other"}), "other", false),
    ] {
        let mut answer = claims_of(&token);
        (answer["active"], answer["cnf"]) = (json!(true), binding);
        let mock = Mock::given(method("POST"))
            .respond_with(ResponseTemplate::new(200).set_body_json(answer));
        let _mounted = mock.mount_as_scoped(&server).await;
        let result = validator
            .verify(Credential::bound(token.as_bytes(), proven))
            .await;
        assert_eq!(result.is_ok(), passes, "{result:?}");
    }
}

#[tokio::test]
async fn the_fallback_is_for_outages_and_for_tokens_that_it_can_validate() {
    let realm = crate::keys::quick_realm().await;
    let config = realm.config().dangerous_local_fallback(true);
    let token = realm.sign(Token::user("alice"));
    assert_eq!(
        cause(
            &introspecting(config.clone().client_secret("wrong")),
            &token
        )
        .await,
        Cause::Misconfigured
    );

    let validator = introspecting(config);
    validator.ready().await;
    realm.keycloak().set_outage(Some(Outage::Down));
    validator.validate(&token).await.unwrap();
    for beyond_it in [
        Token::user("alice").without("sub"),
        Token::user("alice").header("alg", "HS512"),
    ] {
        assert_eq!(
            cause(&validator, &realm.sign(beyond_it)).await,
            Cause::Unavailable
        );
    }
}

#[tokio::test]
async fn the_fallback_checks_everything_locally_and_userinfo_can_only_refuse() {
    let (realm, server) = (FakeRealm::start().await, MockServer::start().await);
    let pass_on = async |end: &str| {
        let real = Call::get(format!("{}/{end}", realm.issuer()))
            .send()
            .await
            .json();
        Mock::given(path(format!("/realms/test/{end}")))
            .respond_with(ResponseTemplate::new(200).set_body_json(real))
            .mount(&server)
            .await;
    };
    pass_on(".well-known/openid-configuration").await;
    pass_on("protocol/openid-connect/certs").await;
    Mock::given(method("POST"))
        .respond_with(ResponseTemplate::new(502))
        .mount(&server)
        .await;
    let config = realm.config().internal_url(server.uri());
    let token = realm.sign(Token::user("alice"));
    assert_eq!(
        cause(&introspecting(config.clone()), &token).await,
        Cause::Unavailable
    );

    let validator = introspecting(config.dangerous_local_fallback(true));
    let forged = format!(
        "{}.{}",
        realm.sign(Token::user("alice")).rsplit_once('.').unwrap().0,
        token.rsplit_once('.').unwrap().1
    );
    for (status, subject, passes) in [
        (200, "alice", true),
        (502, "", true),
        (401, "", false),
        (200, "bob", false),
    ] {
        let reply = ResponseTemplate::new(status).set_body_json(json!({"sub": subject}));
        let _mounted = Mock::given(path("/realms/test/protocol/openid-connect/userinfo"))
            .respond_with(reply)
            .mount_as_scoped(&server)
            .await;
        assert_eq!(
            validator.validate(&token).await.is_ok(),
            passes,
            "{status} {subject}"
        );
        assert_eq!(cause(&validator, &forged).await, Cause::BadSignature);
    }
}
