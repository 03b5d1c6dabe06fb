use http::Method;
use tower_keycloak_core::{Principal, Refusal};
use tower_keycloak_roles::{AdminRole, Requirement};
use tower_layer::Layer;

use super::Guard;

/// A guard for admin APIs, which lets viewers read and only full admins write. It goes inside an
/// [`AuthLayer`](crate::AuthLayer).
///
/// The safe methods (`GET`, `HEAD`, `OPTIONS`, `TRACE`) need either [`AdminRole`], and all others
/// need [`AdminRole::FullAdmin`]. A denied request gets 403.
///
/// ```
/// use axum::{Router, routing::get};
/// use tower_keycloak::WriteGuardLayer;
///
/// async fn list() {}
/// async fn create() {}
///
/// let notes: Router = Router::new()
///     .route("/notes", get(list).post(create))
///     .route_layer(WriteGuardLayer::new());
/// ```
#[doc(alias = "read-only")]
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct WriteGuardLayer {
    writers: Option<Requirement>,
    every_method: bool,
}

impl WriteGuardLayer {
    /// Creates a guard that lets `viewer` read, and `full_admin` read and write.
    pub fn new() -> Self {
        Self::default()
    }

    /// Makes writes need this requirement instead of `full_admin`. A caller who meets it may also
    /// read.
    pub fn writers(mut self, requirement: Requirement) -> Self {
        self.writers = Some(requirement);
        self
    }

    /// Treats every method as a write, for routes where even reading is privileged.
    pub fn every_method(mut self) -> Self {
        self.every_method = true;
        self
    }

    fn check(&self, principal: &Principal, method: &Method) -> Result<(), Refusal> {
        let is_read = method.is_safe() && !self.every_method;
        match (&self.writers, is_read) {
            (None, false) => principal.require_admin(AdminRole::FullAdmin).map(drop),
            (Some(writers), false) => principal.require(writers),
            (Some(writers), true) if principal.meets(writers) => Ok(()),
            (_, true) => principal.require_admin(AdminRole::Viewer).map(drop),
        }
    }
}

impl<S> Layer<S> for WriteGuardLayer {
    type Service = Guard<S>;

    fn layer(&self, inner: S) -> Guard<S> {
        let rules = self.clone();
        Guard {
            inner,
            check: super::on_principal(move |principal, request| {
                rules.check(principal, &request.method)
            }),
        }
    }
}
