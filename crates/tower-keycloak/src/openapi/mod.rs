//! Describes authentication, and the ready-made routes, in a utoipa OpenAPI document.
//!
//! Requires the `utoipa` feature.

mod routes;

use utoipa::Modify;
use utoipa::openapi::security::{Http, HttpAuthScheme, OpenIdConnect, SecurityScheme};
use utoipa::openapi::{OpenApi, Paths};

use self::routes::Route;
use crate::Config;

/// A utoipa modifier that adds the security schemes `bearer` and `keycloak` (OpenID Connect), and
/// the ready-made routes that you name.
///
/// Requires the `utoipa` feature.
///
/// ```
/// use tower_keycloak::{Config, openapi::KeycloakDocs};
/// use utoipa::{Modify, openapi::OpenApi};
///
/// let mut document = OpenApi::default();
/// let config = Config::new("https://sso.example/realms/acme");
/// KeycloakDocs::new(&config).token_routes("/auth").modify(&mut document);
/// assert!(document.paths.paths.contains_key("/auth/login"));
/// ```
#[doc(alias = "Swagger")]
#[derive(Clone)]
#[must_use]
pub struct KeycloakDocs {
    discovery_url: String,
    routes: Vec<(String, &'static [Route])>,
}

impl KeycloakDocs {
    /// Creates a modifier that adds the security schemes for this realm, and no routes yet.
    pub fn new(config: &Config) -> Self {
        let discovery_url = format!(
            "{}/.well-known/openid-configuration",
            config.issuer().trim_end_matches('/')
        );
        Self {
            discovery_url,
            routes: Vec::new(),
        }
    }

    /// Also describes the login routes of `TokenRoutes`, nested at `prefix`.
    pub fn token_routes(self, prefix: &str) -> Self {
        self.with(prefix, routes::TOKEN)
    }

    /// Also describes the routes of a `BrowserLogin`, nested at `prefix`.
    pub fn browser_routes(self, prefix: &str) -> Self {
        self.with(prefix, routes::BROWSER)
    }

    /// Also describes the routes of `RegistrationRoutes`, nested at `prefix`.
    pub fn registration_routes(self, prefix: &str) -> Self {
        self.with(prefix, routes::REGISTRATION)
    }

    fn with(mut self, prefix: &str, routes: &'static [Route]) -> Self {
        self.routes
            .push((prefix.trim_end_matches('/').into(), routes));
        self
    }
}

impl Modify for KeycloakDocs {
    fn modify(&self, document: &mut OpenApi) {
        let components = document.components.get_or_insert_default();
        let bearer = Http::builder()
            .scheme(HttpAuthScheme::Bearer)
            .bearer_format("JWT");
        components.add_security_scheme("bearer", SecurityScheme::Http(bearer.build()));
        components.add_security_scheme(
            "keycloak",
            SecurityScheme::OpenIdConnect(OpenIdConnect::new(&self.discovery_url)),
        );

        let mut paths = Paths::new();
        for (prefix, routes) in &self.routes {
            for route in *routes {
                paths.add_path_operation(
                    format!("{prefix}{}", route.path),
                    vec![route.method.clone()],
                    route.operation(),
                );
            }
        }
        document.paths.merge(paths);
    }
}

impl std::fmt::Debug for KeycloakDocs {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("KeycloakDocs")
            .field("discovery_url", &self.discovery_url)
            .finish_non_exhaustive()
    }
}
