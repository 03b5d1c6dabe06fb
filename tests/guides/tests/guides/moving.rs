//! Holds both libraries to the differences that from-axum-keycloak-auth.md lists.

use std::time::Duration;

use axum::Router;
use axum::routing::get;
use axum_keycloak_auth::Url;
use axum_keycloak_auth::instance::{KeycloakAuthInstance, KeycloakConfig};
use axum_keycloak_auth::layer::KeycloakAuthLayer;
use tower_keycloak::{Algorithm, Keycloak, RequireLayer};
use tower_keycloak_testkit::{FakeRealm, Outage, Token};
use tower_keycloak_tests::Call;

/// Returns the old service and the new one, each of which requires the role `clerk`.
async fn both_services(realm: &FakeRealm) -> [Router; 2] {
    let config = KeycloakConfig::builder()
        .server(Url::parse(realm.keycloak().url()).expect("the mock has a URL"))
        .realm("test".into())
        .retry((1, 0));
    let before = KeycloakAuthLayer::<String>::builder()
        .instance(KeycloakAuthInstance::new(config.build()))
        .expected_audiences(vec![FakeRealm::CLIENT_ID.into()])
        .required_roles(vec!["clerk".to_owned()])
        .build();
    // Its service must not be called before discovery has ended, which a validation waits for.
    tokio::task::yield_now().await;
    let _ = before.validate_raw_token(&realm.sign(clerk())).await;
    let after = Keycloak::builder(realm.config()).build();
    let routes = Router::new().route("/", get("ok"));
    [
        routes.clone().layer(before),
        routes
            .layer(RequireLayer::any_role(["clerk"]))
            .layer(after.expect("the settings are valid").layer()),
    ]
}

async fn statuses([before, after]: &[Router; 2], token: &str) -> [u16; 2] {
    let call = || Call::get("/").bearer(token);
    [call().to(before).await, call().to(after).await].map(|answer| answer.status)
}

fn clerk() -> Token {
    Token::user("alice").realm_roles(["clerk"])
}

#[tokio::test]
async fn tokens_get_the_answers_that_the_guide_lists() {
    let realm = FakeRealm::start().await;
    let services = both_services(&realm).await;
    let of_the_wiki = Token::user("bob").client_roles("wiki", ["clerk"]);
    let just_expired = clerk().lifetime(Duration::ZERO).age(Duration::from_secs(2));
    for (token, expected) in [
        (clerk(), [200, 200]),
        (of_the_wiki, [200, 403]),
        (clerk().claim("iss", "https://other.test"), [200, 401]),
        (clerk().claim("typ", "ID"), [200, 401]),
        (clerk().without("email"), [500, 200]),
        (just_expired, [401, 200]),
        (clerk().claim("aud", "account"), [401, 200]),
    ] {
        let found = statuses(&services, &realm.sign(token.clone())).await;
        assert_eq!(found, expected, "{token:?}");
    }
    assert_eq!(statuses(&services, "no-jwt").await, [400, 401]);

    realm.rotate_key(Algorithm::Rs256);
    assert_eq!(statuses(&services, &realm.sign(clerk())).await, [401, 200]);
}

#[tokio::test]
async fn an_outage_since_the_start_is_no_longer_a_401() {
    let realm = FakeRealm::start().await;
    realm.keycloak().set_outage(Some(Outage::Down));
    let services = both_services(&realm).await;
    assert_eq!(statuses(&services, &realm.sign(clerk())).await, [401, 503]);
}
