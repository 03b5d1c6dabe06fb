use std::sync::Arc;

use aws_lc_rs::signature::{RSA_PKCS1_2048_8192_SHA256, RsaPublicKeyComponents};
use axum::Router;
use axum::http::{HeaderMap, StatusCode};
use axum::routing::get;
use axum_keycloak_auth::instance::{KeycloakAuthInstance, KeycloakConfig};
use axum_keycloak_auth::layer::KeycloakAuthLayer;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use oauth_resource_server::{KeyNaming, OAuthConfig, OAuthValidator, static_token_policy};
use tower_keycloak::revocation::{Revocation, RevocationList};
use tower_keycloak::{Config, Validator};
use tower_keycloak_testkit::FakeRealm;
use tower_keycloak_tests::Call;
use tower_oauth2_resource_server::server::OAuth2ResourceServer;
use tower_oauth2_resource_server::tenant::TenantConfiguration;

pub const PEERS: [&str; 3] = [
    "tower-oauth2-resource-server",
    "oauth-resource-server",
    "axum-keycloak-auth",
];

pub fn bare() -> Router {
    Router::new().route("/orders", get(async || "ok"))
}

/// A list with 10,000 entries, none of which covers a benchmark's token.
pub fn revocations(realm: &FakeRealm) -> RevocationList {
    let (list, issuer) = (RevocationList::new(), realm.issuer());
    for number in 0..10_000 {
        let kind = [Revocation::session, Revocation::subject, Revocation::token][number % 3];
        list.revoke(kind(
            &issuer,
            &format!("{number:08x}-0000-4e0b-9d37-6f2c81b4e000"),
        ));
    }
    list
}

pub async fn ours(config: Config) -> Validator {
    let validator = Validator::new(&config).unwrap();
    validator.ready().await;
    validator
}

/// In the order of [`PEERS`], each checking issuer and audience, with its other defaults.
pub async fn peers(realm: &FakeRealm) -> [Router; 3] {
    let tenant = TenantConfiguration::builder(realm.issuer())
        .audiences(&["api"])
        .build()
        .await
        .unwrap();
    let first = <OAuth2ResourceServer>::builder()
        .add_tenant(tenant)
        .build()
        .await
        .unwrap();

    let config = OAuthConfig {
        enabled: true,
        issuer: realm.issuer(),
        audience: "api".into(),
        resource: "https://api.example.test".into(),
        allow_unscoped_tokens: true,
        ..OAuthConfig::default()
    };
    let config = config.resolve(KeyNaming::Dotted("oauth")).unwrap().unwrap();
    let validator = Arc::new(OAuthValidator::new(&config).unwrap());
    let decision = static_token_policy(None, Some(&config), false).unwrap();
    let second =
        oauth_resource_server::axum::AuthLayer::from_decision(decision, Some(validator)).unwrap();

    let config = KeycloakConfig::builder()
        .server(realm.keycloak().url().parse().unwrap())
        .realm("test".into());
    let third = KeycloakAuthLayer::<String>::builder()
        .instance(KeycloakAuthInstance::new(config.build()))
        .expected_audiences(vec!["api".into()])
        .build();

    [
        bare().layer(first.into_layer()),
        bare().layer(second),
        bare().layer(third),
    ]
}

/// The floor for a cold request: the signature and nothing else, on a key parsed once.
pub async fn signature_only(realm: &FakeRealm) -> Router {
    let keys = Call::get(format!("{}/protocol/openid-connect/certs", realm.issuer()))
        .send()
        .await
        .json();
    let part = |name: &str| {
        URL_SAFE_NO_PAD
            .decode(keys["keys"][0][name].as_str().unwrap())
            .unwrap()
    };
    let components = RsaPublicKeyComponents {
        n: part("n"),
        e: part("e"),
    };
    let key = Arc::new(
        components
            .to_parsed_public_key(&RSA_PKCS1_2048_8192_SHA256)
            .unwrap(),
    );
    let check = async move |headers: HeaderMap| {
        let token = &headers["authorization"].as_bytes()["Bearer ".len()..];
        let dot = token.iter().rposition(|byte| *byte == b'.').unwrap();
        let signature = URL_SAFE_NO_PAD.decode(&token[dot + 1..]).unwrap();
        key.verify_sig(&token[..dot], &signature)
            .map(|()| "ok")
            .map_err(|_| StatusCode::UNAUTHORIZED)
    };
    Router::new().route("/orders", get(check))
}
