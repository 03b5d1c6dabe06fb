//! Other Rust libraries. Each is given the issuer and the audience, and keeps its other defaults.

use std::sync::Arc;

use axum::Router;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum_keycloak_auth::instance::{KeycloakAuthInstance, KeycloakConfig};
use axum_keycloak_auth::layer::KeycloakAuthLayer;
use axum_oidc_layer::{AuthenticationConfigProvider, OidcAuthenticationLayer};
use jwt_authorizer::{AuthError, IntoLayer, JwtAuthorizer, Validation};
use oauth_resource_server::{KeyNaming, OAuthConfig, OAuthValidator, static_token_policy};
use tower::util::MapResponseLayer;
use tower_keycloak_testkit::FakeRealm;
use tower_oauth2_resource_server::server::OAuth2ResourceServer;
use tower_oauth2_resource_server::tenant::TenantConfiguration;

use crate::contestants::bare;
use crate::race::Contestant;

/// The only one of them that caches tokens.
pub const WITH_CACHE: &str = "axum-oidc-layer 0.2";

pub async fn all(realm: &FakeRealm) -> [Contestant; 5] {
    [
        (WITH_CACHE, axum_oidc_layer(realm)),
        ("axum-keycloak-auth 0.8", axum_keycloak_auth(realm)),
        ("jwt-authorizer 0.15", jwt_authorizer(realm).await),
        ("oauth-resource-server 0.4", oauth_resource_server(realm)),
        (
            "tower-oauth2-resource-server 0.12",
            tower_oauth2(realm).await,
        ),
    ]
    .map(|(name, router)| Contestant::new(name, router))
}

/// It caches the claims as JSON, so its own smallest type for them is its best case.
pub fn axum_oidc_layer(realm: &FakeRealm) -> Router {
    #[derive(Clone)]
    struct Issuer(Arc<str>);

    impl AuthenticationConfigProvider for Issuer {
        fn get_provider_url(&self) -> String {
            self.0.to_string()
        }

        fn get_openid_configuration_url(&self) -> Option<String> {
            None
        }

        fn get_expected_audience(&self) -> Option<Vec<String>> {
            Some(vec!["api".into()])
        }
    }

    let issuer = Issuer(realm.issuer().into());
    bare().layer(OidcAuthenticationLayer::<_, axum_oidc_layer::Claims>::new(
        issuer,
    ))
}

fn axum_keycloak_auth(realm: &FakeRealm) -> Router {
    let config = KeycloakConfig::builder()
        .server(realm.keycloak().url().parse().unwrap())
        .realm("test".into());
    let layer = KeycloakAuthLayer::<String>::builder()
        .instance(KeycloakAuthInstance::new(config.build()))
        .expected_audiences(vec!["api".into()])
        .build();
    bare().layer(layer)
}

async fn jwt_authorizer(realm: &FakeRealm) -> Router {
    /// The library renders its errors for axum 0.7 only, so this wrapper does it for 0.8.
    struct Reply(Response);

    impl From<AuthError> for Reply {
        fn from(_: AuthError) -> Self {
            Self(StatusCode::UNAUTHORIZED.into_response())
        }
    }

    impl IntoResponse for Reply {
        fn into_response(self) -> Response {
            self.0
        }
    }

    let issuer = realm.issuer();
    let builder: JwtAuthorizer = JwtAuthorizer::from_oidc(&issuer);
    let builder = builder.validation(Validation::new().iss(&[&issuer]).aud(&["api"]));
    let layer = builder.build().await.unwrap().into_layer();
    bare().layer((layer, MapResponseLayer::new(Reply)))
}

fn oauth_resource_server(realm: &FakeRealm) -> Router {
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
    let layer = oauth_resource_server::axum::AuthLayer::from_decision(decision, Some(validator));
    bare().layer(layer.unwrap())
}

async fn tower_oauth2(realm: &FakeRealm) -> Router {
    let tenant = TenantConfiguration::builder(realm.issuer()).audiences(&["api"]);
    let server = <OAuth2ResourceServer>::builder().add_tenant(tenant.build().await.unwrap());
    bare().layer(server.build().await.unwrap().into_layer())
}
