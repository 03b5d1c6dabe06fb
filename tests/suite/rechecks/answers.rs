//! An error about one token is no outage.

use std::sync::{Arc, Mutex};

use axum::Router;
use axum::body::to_bytes;
use axum::extract::Request;
use axum::http::StatusCode;
use serde_json::json;
use tower_keycloak::{Cause, Validation, Validator};
use tower_keycloak_testkit::{FakeRealm, Token};
use tower_keycloak_tests::{PATIENCE, client, serve};

use super::SECOND;
use crate::keys::quick_realm;
use crate::validation::cause;

/// Introspection gives this status for forms that hold this text.
type Fault = Arc<Mutex<Option<(String, u16)>>>;

async fn behind_a_proxy(realm: &FakeRealm, mode: Validation) -> (Validator, Fault) {
    let (fault, keycloak) = (Fault::default(), realm.keycloak().url().to_owned());
    let seen = fault.clone();
    let proxy = Router::new().fallback(async move |request: Request| {
        let (mut head, body) = request.into_parts();
        let body = to_bytes(body, usize::MAX).await.unwrap();
        let fault = seen.lock().unwrap().clone();
        if let Some((text, status)) = fault
            && head.uri.path().ends_with("/introspect")
            && String::from_utf8_lossy(&body).contains(&text)
        {
            let error = json!({"error": "invalid_request", "error_description": "Failed to introspect token."});
            return (StatusCode::from_u16(status).unwrap(), error.to_string());
        }
        head.headers.remove("host");
        let passed_on = client().request(head.method, format!("{keycloak}{}", head.uri));
        let reply = passed_on.headers(head.headers).body(body).send().await.unwrap();
        (reply.status(), reply.text().await.unwrap())
    });
    let config = realm
        .config()
        .internal_url(serve(proxy).await)
        .timeout(PATIENCE);
    let config = config.validation(mode).introspection_ttl(SECOND * 30);
    (
        Validator::new(&config.dangerous_local_fallback(true)).unwrap(),
        fault,
    )
}

#[tokio::test]
async fn an_error_for_one_token_gets_no_grace_and_gives_none_to_others() {
    for mode in [Validation::Hybrid, Validation::Introspect] {
        for (status, expected) in [
            (400, Cause::Inactive),
            (413, Cause::Misconfigured),
            (500, Cause::Misconfigured),
        ] {
            let realm = quick_realm().await;
            let (validator, fault) = behind_a_proxy(&realm, mode).await;
            let [faulty, other] = ["alice", "bob"].map(|user| realm.sign(Token::user(user)));
            for token in [&faulty, &other] {
                validator.validate(token).await.unwrap();
            }
            realm.keycloak().clock().advance(SECOND * 31);
            *fault.lock().unwrap() = Some((faulty.clone(), status));
            assert_eq!(
                cause(&validator, &faulty).await,
                expected,
                "{mode:?} {status}"
            );

            // In a known outage this one would pass without waiting for its answer.
            *fault.lock().unwrap() = Some((other.clone(), 400));
            assert_eq!(cause(&validator, &other).await, Cause::Inactive);
            realm.keycloak().clock().advance(SECOND * 2);
            validator
                .validate(&faulty)
                .await
                .expect("it is soon forgotten");
        }
    }
}

#[tokio::test]
async fn the_same_error_for_every_token_is_an_outage() {
    for status in [400, 429, 500, 502] {
        let realm = quick_realm().await;
        let (validator, fault) = behind_a_proxy(&realm, Validation::Hybrid).await;
        let [confirmed, new] = ["alice", "bob"].map(|user| realm.sign(Token::user(user)));
        validator.validate(&confirmed).await.unwrap();
        realm.keycloak().clock().advance(SECOND * 31);
        *fault.lock().unwrap() = Some((String::new(), status));
        let refusal = validator.validate(&new).await.unwrap_err();
        assert_eq!(refusal.cause(), Cause::Unavailable, "{status}");
        assert!(refusal.to_string().contains("Failed to introspect token."));
        validator
            .validate(&confirmed)
            .await
            .expect("it has its grace");
    }
}
