//! A set-up's middleware, for axum.

use std::task::{Context, Poll};

use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use futures_util::TryFutureExt;
use futures_util::future::MapOk;
use tower::layer::util::Identity;
use tower::util::{Either, option_layer};
use tower::{Layer, Service};

use super::Keycloak;
#[cfg(feature = "accounts")]
use super::open_accounts::OpenAccounts;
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
/// refuses blocked and deleted ones. It also keeps the background tasks alive. It takes axum's
/// requests; for hyper and tonic, use [`Keycloak::auth_layer`].
///
/// Requires the `axum` feature, which is on by default.
#[doc(alias = "middleware")]
#[derive(Debug, Clone)]
#[must_use]
pub struct KeycloakLayer {
    auth: Either<AuthLayer, SessionLayer>,
    accounts: Either<OpenAccounts, Identity>,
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

impl<S> Layer<S> for KeycloakLayer {
    type Service = KeycloakService<S>;

    fn layer(&self, inner: S) -> KeycloakService<S> {
        KeycloakService(self.auth.layer(self.accounts.layer(AxumResponses(inner))))
    }
}

type WithAccounts<S> = <Either<OpenAccounts, Identity> as Layer<AxumResponses<S>>>::Service;
type Stack<S> = <Either<AuthLayer, SessionLayer> as Layer<WithAccounts<S>>>::Service;

/// The tower service that [`KeycloakLayer`] wraps around an inner service.
///
/// Requires the `axum` feature, which is on by default.
#[derive(Debug, Clone)]
pub struct KeycloakService<S>(Stack<S>);

// These bounds are the same under all cargo features, although the stack is not. Otherwise any crate
// in a build could break a service by turning a feature on.
impl<S> Service<Request> for KeycloakService<S>
where
    S: Service<Request, Response: IntoResponse, Future: Send> + Clone + Send + 'static,
{
    type Response = Response;
    type Error = S::Error;
    type Future = <Stack<S> as Service<Request>>::Future;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        Service::<Request>::poll_ready(&mut self.0, cx)
    }

    fn call(&mut self, request: Request) -> Self::Future {
        self.0.call(request)
    }
}

/// Gives the inner service's responses the type that the session and account layers need. It is
/// public only because it is part of [`KeycloakService`]'s future.
#[derive(Debug, Clone)]
pub struct AxumResponses<S>(S);

impl<S: Service<Request, Response: IntoResponse>> Service<Request> for AxumResponses<S> {
    type Response = Response;
    type Error = S::Error;
    type Future = MapOk<S::Future, fn(S::Response) -> Response>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.0.poll_ready(cx)
    }

    fn call(&mut self, request: Request) -> Self::Future {
        self.0.call(request).map_ok(IntoResponse::into_response)
    }
}
