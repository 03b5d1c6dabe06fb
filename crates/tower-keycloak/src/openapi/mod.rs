//! Describes authentication, and the ready-made routes, in a utoipa document.

mod routes;

use utoipa::Modify;
use utoipa::openapi::security::{Http, HttpAuthScheme, OpenIdConnect, SecurityScheme};
use utoipa::openapi::{OpenApi, Paths};

use self::routes::Route;
use crate::Config;

/// Adds the security schemes `bearer` and `keycloak` (OpenID Connect), and the routes that you name.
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
#[derive(Clone)]
#[must_use]
pub struct KeycloakDocs {
    discovery_url: String,
    routes: Vec<(String, &'static [Route])>,
}

impl KeycloakDocs {
    /// The security schemes for this realm.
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

    /// Describes `TokenRoutes`, nested at this path.
    pub fn token_routes(self, prefix: &str) -> Self {
        self.with(prefix, routes::TOKEN)
    }

    /// Describes the routes of a `BrowserLogin`, nested at this path.
    pub fn browser_routes(self, prefix: &str) -> Self {
        self.with(prefix, routes::BROWSER)
    }

    /// Describes `RegistrationRoutes`, nested at this path.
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
