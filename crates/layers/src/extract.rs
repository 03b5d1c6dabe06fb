//! axum extractors that can refuse a caller.

use std::fmt;
use std::marker::PhantomData;
use std::ops::Deref;
use std::sync::Arc;

use axum_core::extract::{FromRequestParts, OptionalFromRequestParts};
use http::request::Parts;
use serde::de::DeserializeOwned;
use tower_keycloak_core::internal::caller_of;
use tower_keycloak_core::{Cause, Principal, Refusal};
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

/// Extracts the caller's claims as a type of your own; a token that does not fit it gets 403.
///
/// They are parsed once for each cached token, and again when Keycloak has been asked about it.
///
/// ```
/// # use axum::{Extension, Router, body::Body, http::Request, routing::*};
/// # use tower::ServiceExt;
/// # use tower_keycloak_layers::*;
/// # use tower_keycloak_testkit::Token;
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// #[derive(serde::Deserialize)]
/// struct Employment {
///     department: String,
/// }
///
/// async fn desk(claims: Claims<Employment>) -> String {
///     format!("Welcome to {}", claims.department)
/// }
///
/// let guest = Extension(Token::user("bob").principal());
/// let app = Router::new().route("/", get(desk)).layer(guest);
/// assert_eq!(app.oneshot(Request::new(Body::empty())).await?.status(), 403);
/// # Ok(()) }
/// ```
#[derive(Debug)]
pub struct Claims<T>(pub Arc<T>);

impl<T: DeserializeOwned + Send + Sync + 'static, S: Sync> FromRequestParts<S> for Claims<T> {
    type Rejection = Refusal;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Self, Refusal> {
        caller_of(&request.extensions)?.cached_claims().map(Self)
    }
}

/// `None` is an anonymous caller. Claims that do not fit are still refused.
impl<T: DeserializeOwned + Send + Sync + 'static, S: Sync> OptionalFromRequestParts<S>
    for Claims<T>
{
    type Rejection = Refusal;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Option<Self>, Refusal> {
        let claims = caller_of(&request.extensions).and_then(Principal::cached_claims);
        unless_anonymous(claims.map(Self))
    }
}

impl<T> Deref for Claims<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T> Clone for Claims<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

pub(crate) fn unless_anonymous<T>(extracted: Result<T, Refusal>) -> Result<Option<T>, Refusal> {
    match extracted {
        Err(refusal) if refusal.cause() == Cause::MissingCredential => Ok(None),
        extracted => extracted.map(Some),
    }
}
