//! axum extractors that also decide.

use std::fmt;
use std::marker::PhantomData;
use std::ops::Deref;

use axum_core::extract::FromRequestParts;
use http::request::Parts;
use tower_keycloak_core::internal::caller_of;
use tower_keycloak_core::{Principal, Refusal};
use tower_keycloak_roles::{AdminRole, Requirement};

/// Extracts a caller who has an [`AdminRole`]; anyone else gets 403.
///
/// ```
/// # use axum::{Router, body::Body, http::Request, routing::*};
/// # use tower::ServiceExt;
/// # use axum::Extension;
/// # use tower_keycloak_layers::*;
/// # use tower_keycloak_testkit::Token;
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// async fn whoami(admin: AdminPrincipal) -> String {
///     format!("{} is {}", admin.username(), admin.role())
/// }
///
/// let guest = Extension(Token::user("bob").principal());
/// let app = Router::new().route("/", get(whoami)).layer(guest);
/// assert_eq!(app.oneshot(Request::new(Body::empty())).await?.status(), 403);
/// # Ok(()) }
/// ```
#[derive(Debug, Clone)]
pub struct AdminPrincipal {
    principal: Principal,
    role: AdminRole,
}

impl AdminPrincipal {
    /// The user name, or else the subject.
    pub fn username(&self) -> &str {
        self.principal.username().unwrap_or(self.subject())
    }

    /// The highest level held.
    pub fn role(&self) -> AdminRole {
        self.role
    }

    /// Whether that level may change things.
    pub fn can_write(&self) -> bool {
        self.role.can_write()
    }
}

impl Deref for AdminPrincipal {
    type Target = Principal;

    fn deref(&self) -> &Principal {
        &self.principal
    }
}

impl<S: Sync> FromRequestParts<S> for AdminPrincipal {
    type Rejection = Refusal;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Self, Refusal> {
        let principal = caller_of(&request.extensions)?.clone();
        let role = principal.require_admin(AdminRole::Viewer)?;
        Ok(Self { principal, role })
    }
}

/// Names the roles that [`WithRole`] asks for.
pub trait RequiredRoles {
    /// One of these is enough.
    const ANY_OF: &'static [&'static str];
}

/// Extracts a [`Principal`] that has one of `R`'s roles; anyone else gets 403.
///
/// ```
/// # use axum::{Router, body::Body, http::Request, routing::*};
/// # use tower::ServiceExt;
/// # use axum::Extension;
/// # use tower_keycloak_layers::*;
/// # use tower_keycloak_testkit::Token;
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// struct Manager;
///
/// impl RequiredRoles for Manager {
///     const ANY_OF: &[&str] = &["admin", "manager"];
/// }
///
/// async fn approve(user: WithRole<Manager>) -> String {
///     format!("approved by {}", user.subject())
/// }
///
/// let manager = Extension(Token::user("alice").realm_roles(["manager"]).principal());
/// let app = Router::new().route("/", get(approve)).layer(manager);
/// assert_eq!(app.oneshot(Request::new(Body::empty())).await?.status(), 200);
/// # Ok(()) }
/// ```
pub struct WithRole<R>(Principal, PhantomData<fn() -> R>);

impl<R: RequiredRoles, S: Sync> FromRequestParts<S> for WithRole<R> {
    type Rejection = Refusal;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Self, Refusal> {
        let principal = caller_of(&request.extensions)?;
        // A `Requirement` allocates, so one is made only to word the refusal.
        if !R::ANY_OF.iter().any(|role| principal.has_role(role)) {
            principal.require(&Requirement::any_role(R::ANY_OF))?;
        }
        Ok(Self(principal.clone(), PhantomData))
    }
}

impl<R> Deref for WithRole<R> {
    type Target = Principal;

    fn deref(&self) -> &Principal {
        &self.0
    }
}

impl<R> Clone for WithRole<R> {
    fn clone(&self) -> Self {
        Self(self.0.clone(), PhantomData)
    }
}

impl<R> fmt::Debug for WithRole<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("WithRole").field(&self.0).finish()
    }
}
