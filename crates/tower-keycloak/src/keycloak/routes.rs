//! A set-up's routes, for axum.

use axum::Router;
use axum::routing::{MethodRouter, get};
use http::StatusCode;
use http::header::{CACHE_CONTROL, CONTENT_TYPE};

use super::{HealthState, Keycloak};

impl Keycloak {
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
