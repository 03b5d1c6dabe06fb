use std::fmt;
use std::sync::Arc;

use http::request::Parts;
use tower_keycloak_core::{Cause, Principal, Refusal, StepUp};
use tower_keycloak_roles::Requirement;
use tower_layer::Layer;

use super::{Check, Guard, on_principal};

/// Refuses, with 403, a principal that does not meet a requirement. It goes inside an
/// [`AuthLayer`](crate::AuthLayer).
///
/// ```
/// # use axum::{Router, routing::delete};
/// # use tower_keycloak_layers::RequireLayer;
/// # async fn remove() {}
/// let managers = RequireLayer::any_role(["admin", "manager"]);
/// let orders: Router = Router::new().route("/orders/{id}", delete(remove).route_layer(managers));
/// ```
#[derive(Clone)]
#[must_use]
pub struct RequireLayer(Arc<Check>);

impl RequireLayer {
    /// Asks for this requirement.
    pub fn new(requirement: Requirement) -> Self {
        Self(on_principal(move |principal, _| {
            principal.require(&requirement)
        }))
    }

    /// Asks for one of these roles.
    pub fn any_role(roles: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        Self::new(Requirement::any_role(roles))
    }

    /// Asks for a login this strong and this recent. The refusal is a 401 that says so, and with
    /// browser login it leads to a new login.
    pub fn step_up(wanted: StepUp) -> Self {
        Self(on_principal(move |principal, _| {
            principal.require_step_up(&wanted)
        }))
    }

    /// Asks that `holds` says yes, and tells everyone else `message`.
    ///
    /// ```
    /// # use tower_keycloak_layers::RequireLayer;
    /// let verified = RequireLayer::that("Verify your e-mail first", |user, _| user.email_verified());
    /// ```
    pub fn that(
        message: impl Into<String>,
        holds: impl Fn(&Principal, &Parts) -> bool + Send + Sync + 'static,
    ) -> Self {
        let refusal = Refusal::new(Cause::Forbidden).with_message(message);
        Self(on_principal(move |principal, request| {
            if holds(principal, request) {
                return Ok(());
            }
            Err(refusal.clone().with_principal(principal))
        }))
    }
}

impl<S> Layer<S> for RequireLayer {
    type Service = Guard<S>;

    fn layer(&self, inner: S) -> Guard<S> {
        Guard {
            inner,
            check: self.0.clone(),
        }
    }
}

impl fmt::Debug for RequireLayer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RequireLayer").finish_non_exhaustive()
    }
}
