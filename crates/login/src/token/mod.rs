//! Login for clients that hold their own tokens.

mod backend;
mod handlers;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::routing::{get, post};
use moka::future::Cache;
use tower_keycloak_core::oauth::Tokens;
use tower_keycloak_layers::AuthLayer;
use tower_keycloak_routes::{finish_routes, never_cached};

pub use backend::{TokenBackend, end_refused_session};

use crate::{LoginGate, RateLimit};

/// Routes that trade a password for tokens. Nest them anywhere, outside your auth layer.
///
/// | Route | Takes | Gives |
/// | --- | --- | --- |
/// | `POST /login` | `{email, password}` | `{access_token, refresh_token, expires_in, token_type}` |
/// | `POST /refresh` | `{refresh_token}` | the same |
/// | `POST /logout` | `{refresh_token}` | `{"message": "Logout successful"}` |
/// | `POST /verify-session` | a bearer token | `{valid, subject, username}` |
/// | `GET /me` | a bearer token | `{subject, username, role}` |
///
/// ```
/// # use tower_keycloak_core::{Config, Validator, oauth::OAuthClient};
/// # use tower_keycloak_layers::AuthLayer;
/// # use tower_keycloak_login::TokenRoutes;
/// # let config = Config::new("https://sso.example/realms/acme").client_id("orders-api");
/// let auth = AuthLayer::new(Validator::new(&config)?);
/// let routes = TokenRoutes::new(OAuthClient::new(&config)?, auth);
/// let app: axum::Router = axum::Router::new().nest("/auth", routes.router());
/// # Ok::<(), tower_keycloak_core::ConfigError>(())
/// ```
#[must_use]
pub struct TokenRoutes {
    backend: Box<dyn TokenBackend>,
    auth: AuthLayer,
    gates: Vec<Box<dyn LoginGate>>,
    rate_limit: RateLimit,
    /// Tokens that a gate's outage held up, by the digest of the refresh token that they spent. The
    /// client's retry gets them, where Keycloak would end the session.
    held_up: Cache<Vec<u8>, Tokens>,
}

impl TokenRoutes {
    /// `auth` verifies the tokens, and its `on_refusal` words these routes' refusals too.
    pub fn new(backend: impl TokenBackend, auth: AuthLayer) -> Self {
        Self {
            backend: Box::new(backend),
            auth,
            gates: Vec::new(),
            rate_limit: RateLimit::new(),
            held_up: Cache::builder()
                .max_capacity(10_000)
                .time_to_live(Duration::from_secs(60))
                .build(),
        }
    }

    /// Adds a check at login, at refresh and on the two bearer routes. A login or refresh that it
    /// refuses has its Keycloak session ended.
    pub fn gate(mut self, gate: impl LoginGate) -> Self {
        self.gates.push(Box::new(gate));
        self
    }

    /// Limits login attempts. There is no limit by default.
    pub fn rate_limit(mut self, limit: RateLimit) -> Self {
        self.rate_limit = limit;
        self
    }

    /// The routes.
    pub fn router<S: Clone + Send + Sync + 'static>(self) -> Router<S> {
        let open = Router::new()
            .route("/login", post(handlers::login))
            .route("/refresh", post(handlers::refresh))
            .route("/logout", post(handlers::logout));
        let with_bearer = Router::new()
            .route("/verify-session", post(handlers::verify_session))
            .route("/me", get(handlers::me));
        never_cached(with_bearer.route_layer(self.auth.clone()))
            .merge(finish_routes(open, self.auth.clone()))
            .with_state(Arc::new(self))
    }
}

impl fmt::Debug for TokenRoutes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TokenRoutes")
            .field("rate_limit", &self.rate_limit)
            .finish_non_exhaustive()
    }
}
