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

/// Login routes that exchange a password for tokens, using OAuth's password grant.
///
/// They are for clients of your own that hold their tokens themselves. The Keycloak client needs
/// *Direct access grants* on. The password passes through your service and Keycloak's login pages
/// are skipped, so for browsers prefer [`BrowserLogin`](crate::BrowserLogin).
///
/// Nest the routes at any path, outside your auth layer. Requests and responses are JSON.
///
/// | Route | Request | Response |
/// | --- | --- | --- |
/// | `POST /login` | `{email, password}` | `{access_token, refresh_token, expires_in, token_type}` |
/// | `POST /refresh` | `{refresh_token}` | the same as `/login` |
/// | `POST /logout` | `{refresh_token}` | `{"message": "Logout successful"}` |
/// | `POST /verify-session` | a bearer token | `{valid, subject, username}` |
/// | `GET /me` | a bearer token | `{subject, username, role}` |
///
/// Requires the `login` feature.
///
/// ```
/// use axum::Router;
/// use tower_keycloak::login::TokenRoutes;
/// use tower_keycloak::oauth::OAuthClient;
/// use tower_keycloak::{AuthLayer, Config, Validator};
///
/// let config = Config::new("https://sso.example/realms/acme").client_id("orders-api");
/// let auth = AuthLayer::new(Validator::new(&config)?);
/// let routes = TokenRoutes::new(OAuthClient::new(&config)?, auth);
/// let app: Router = Router::new().nest("/auth", routes.router());
/// # Ok::<(), tower_keycloak::ConfigError>(())
/// ```
#[doc(
    alias = "password grant",
    alias = "ROPC",
    alias = "direct access grant"
)]
#[must_use]
pub struct TokenRoutes {
    backend: Box<dyn TokenBackend>,
    auth: AuthLayer,
    gates: Vec<Box<dyn LoginGate>>,
    rate_limit: RateLimit,
    /// Refreshed tokens that could not be handed out because a gate was unavailable, by the digest
    /// of the spent refresh token. The client's retry gets them, since reusing that refresh token
    /// at Keycloak could end the session.
    held_up: Cache<Vec<u8>, Tokens>,
}

impl TokenRoutes {
    /// Creates routes that get their tokens from `backend`, which is usually an `OAuthClient`.
    ///
    /// `auth` validates the access tokens, and its `on_refusal` also renders these routes' errors.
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

    /// Adds a check that runs on `/login`, `/refresh`, `/verify-session` and `/me`.
    ///
    /// If the gate refuses a login or a refresh, that Keycloak session is ended. A refresh that it
    /// fails with a server error keeps its session, so that the client can try again.
    pub fn gate(mut self, gate: impl LoginGate) -> Self {
        self.gates.push(Box::new(gate));
        self
    }

    /// Limits the attempts on `/login`. There is no limit by default.
    pub fn rate_limit(mut self, limit: RateLimit) -> Self {
        self.rate_limit = limit;
        self
    }

    /// Returns the routes as a router to nest in your application.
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
