use std::fmt;
use std::sync::Arc;

use http::request::Parts;
use tower_keycloak_core::{Cause, Principal, Refusal, StepUp};
use tower_keycloak_roles::Requirement;
use tower_layer::Layer;

use super::{Check, Guard, on_principal};

/// The authorisation middleware: a guard that requires roles, scopes, groups or a condition of your
/// own. A caller who does not meet the requirement gets 403.
///
/// It goes inside an [`AuthLayer`](crate::AuthLayer), which authenticates the caller first.
///
/// ```
/// use axum::{Router, routing::delete};
/// use tower_keycloak::RequireLayer;
///
/// async fn remove() {}
///
/// let managers = RequireLayer::any_role(["admin", "manager"]);
/// let orders: Router = Router::new().route("/orders/{id}", delete(remove).route_layer(managers));
/// ```
#[doc(
    alias = "RBAC",
    alias = "authorization",
    alias = "middleware",
    alias = "required_roles"
)]
#[derive(Clone)]
#[must_use]
pub struct RequireLayer(Arc<Check>);

impl RequireLayer {
    /// Creates a guard for any [`Requirement`], such as a scope, a group or a combination.
    pub fn new(requirement: Requirement) -> Self {
        Self(on_principal(move |principal, _| {
            principal.require(&requirement)
        }))
    }

    /// Creates a guard that requires at least one of these roles.
    pub fn any_role(roles: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        Self::new(Requirement::any_role(roles))
    }

    /// Creates a guard that requires a login as strong and as recent as `wanted`.
    ///
    /// Other callers get a 401 whose challenge says what is needed (RFC 9470). With browser login,
    /// that leads to a new login.
    pub fn step_up(wanted: StepUp) -> Self {
        Self(on_principal(move |principal, _| {
            principal.require_step_up(&wanted)
        }))
    }

    /// Creates a guard from a predicate. If `holds` returns `false`, the request gets 403 with
    /// `message`.
    ///
    /// ```
    /// use tower_keycloak::RequireLayer;
    ///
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
