//! A set-up's middleware and routes, for axum.

use axum::Router;
use axum::routing::{MethodRouter, get};
use http::StatusCode;
use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use tower::Layer;
use tower::layer::util::Identity;
use tower::util::{Either, option_layer};

#[cfg(feature = "accounts")]
use super::open_accounts::OpenAccounts;
use super::{HealthState, Keycloak};
use crate::AuthLayer;
#[cfg(feature = "login")]
use crate::login::SessionLayer;
#[cfg(not(feature = "login"))]
type SessionLayer = AuthLayer;
#[cfg(not(feature = "accounts"))]
type OpenAccounts = Identity;

/// The authentication middleware that [`Keycloak::layer`] returns.
///
/// It accepts a bearer token, or a session cookie if browser login is on. If accounts are on, it
/// refuses blocked and deleted ones. It also keeps the background tasks alive. Do not name the type
/// of the service that it makes, since that type depends on the cargo features.
///
/// Requires the `axum` feature, which is on by default.
#[doc(alias = "middleware")]
#[derive(Debug, Clone)]
#[must_use]
pub struct KeycloakLayer {
    auth: Either<AuthLayer, SessionLayer>,
    accounts: Either<OpenAccounts, Identity>,
}

impl KeycloakLayer {
    /// Lets a request with no credential through, as anonymous. An invalid credential is still
    /// refused. Handlers take `Option<Principal>`.
    pub fn optional(self) -> Self {
        let auth = match self.auth {
            Either::Left(tokens) => Either::Left(tokens.optional()),
            Either::Right(sessions) => Either::Right(sessions.optional()),
        };
        Self { auth, ..self }
    }
}

type Inner<S> = <Either<OpenAccounts, Identity> as Layer<S>>::Service;

impl<S> Layer<S> for KeycloakLayer {
    type Service = <Either<AuthLayer, SessionLayer> as Layer<Inner<S>>>::Service;

    fn layer(&self, inner: S) -> Self::Service {
        self.auth.layer(self.accounts.layer(inner))
    }
}

impl Keycloak {
    /// Returns the authentication middleware for your routes.
    ///
    /// Requires the `axum` feature.
    pub fn layer(&self) -> KeycloakLayer {
        let sessions = cfg_select! {
            feature = "login" => self.0.login.as_ref().map(|login| login.layer()),
            _ => None,
        };
        let accounts = cfg_select! {
            feature = "accounts" => self.0.accounts.clone().map(OpenAccounts::new),
            _ => None,
        };
        KeycloakLayer {
            auth: sessions.map_or_else(|| Either::Left(self.auth_layer()), Either::Right),
            accounts: option_layer(accounts),
        }
    }

    /// Returns the library's own routes: `GET /ready`, and, if they are turned on,
    /// `POST /backchannel-logout` and the routes of browser login.
    ///
    /// Merge it outside the [`layer`](Self::layer), since none of these routes takes an access
    /// token.
    ///
    /// Requires the `axum` feature.
    pub fn router<S: Clone + Send + Sync + 'static>(&self) -> Router<S> {
        let router = Router::new().route("/ready", self.readiness());
        #[cfg(feature = "revocation")]
        let router = match self.0.backchannel.clone() {
            Some(endpoint) => router.route("/backchannel-logout", endpoint.route()),
            None => router,
        };
        #[cfg(feature = "login")]
        let router = match self
            .0
            .login
            .as_ref()
            .map(|login| (login.mount(), login.router()))
        {
            Some(("", login)) => router.merge(login),
            Some((mount, login)) => router.nest(mount, login),
            None => router,
        };
        router
    }

    /// Returns the readiness probe alone, to serve at another path or port.
    ///
    /// It answers 200 when the service is ready or degraded, and 503 otherwise. The body names the
    /// state and no cause, since causes describe your infrastructure.
    ///
    /// Requires the `axum` feature.
    pub fn readiness<S: Clone + Send + Sync + 'static>(&self) -> MethodRouter<S> {
        let this = self.clone();
        get(async move || {
            let (status, body) = match this.health().state() {
                HealthState::NotReady => {
                    (StatusCode::SERVICE_UNAVAILABLE, r#"{"status":"not_ready"}"#)
                }
                HealthState::Ready => (StatusCode::OK, r#"{"status":"ready"}"#),
                HealthState::Degraded => (StatusCode::OK, r#"{"status":"degraded"}"#),
            };
            let headers = [
                (CONTENT_TYPE, "application/json"),
                (CACHE_CONTROL, "no-store"),
            ];
            (status, headers, body)
        })
    }
}
