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

/// The middleware of a [`Keycloak`]. It takes a bearer token, or with browser login a session
/// cookie, refuses blocked accounts if the set-up has accounts, and keeps the background tasks
/// alive. Do not name the service that it makes, which
/// depends on the cargo features.
#[derive(Debug, Clone)]
#[must_use]
pub struct KeycloakLayer {
    auth: Either<AuthLayer, SessionLayer>,
    accounts: Either<OpenAccounts, Identity>,
}

impl KeycloakLayer {
    /// Lets a request with no credential through, as anonymous. A bad credential is still refused.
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
    /// The middleware for your routes.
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

    /// `GET /ready`, and if the set-up has them, `POST /backchannel-logout` and the routes of browser
    /// login. Merge it outside the [`layer`](Self::layer), since none of them takes a token.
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

    /// The readiness probe alone, for another path or port. It answers 200 or 503, and its body
    /// names the state and no cause.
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
