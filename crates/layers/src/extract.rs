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

/// An axum extractor for a caller who has an [`AdminRole`]. Any other authenticated caller gets
/// 403.
///
/// It dereferences to the [`Principal`]. Requires the `axum` feature.
///
/// ```
/// use axum::{Extension, Router, body::Body, http::Request, routing::get};
/// use tower::ServiceExt;
/// use tower_keycloak::AdminPrincipal;
/// use tower_keycloak_testkit::Token;
///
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
    /// Returns the user name, or the subject if the token has none.
    pub fn username(&self) -> &str {
        self.principal.username().unwrap_or(self.subject())
    }

    /// Returns the highest admin role that the caller holds.
    pub fn role(&self) -> AdminRole {
        self.role
    }

    /// Returns whether the caller's admin role allows writes.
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

/// Names the roles that a [`WithRole`] extractor requires. Implement it on a marker type.
///
/// Requires the `axum` feature.
pub trait RequiredRoles {
    /// The role names. The caller needs at least one of them.
    const ANY_OF: &'static [&'static str];
}

/// An axum extractor for a caller who has one of the roles that `R` names. Any other authenticated
/// caller gets 403.
///
/// Use it in place of a [`RequireLayer`](crate::RequireLayer) to state the requirement in the
/// handler's signature. It dereferences to the [`Principal`]. Requires the `axum` feature.
///
/// ```
/// use axum::{Extension, Router, body::Body, http::Request, routing::get};
/// use tower::ServiceExt;
/// use tower_keycloak::{RequiredRoles, WithRole};
/// use tower_keycloak_testkit::Token;
///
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

/// An axum extractor that deserialises the token's claims into a type of your own. A token whose
/// claims do not fit the type gets 403, so use `Option` for a claim that may be absent.
///
/// The claims are parsed once for each cached token, and again after each introspection of it.
/// Requires the `axum` feature.
///
/// ```
/// use axum::{Extension, Router, body::Body, http::Request, routing::get};
/// use tower::ServiceExt;
/// use tower_keycloak::Claims;
/// use tower_keycloak_testkit::Token;
///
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
#[doc(alias = "custom claims", alias = "extra claims")]
#[derive(Debug)]
pub struct Claims<T>(pub Arc<T>);

impl<T: DeserializeOwned + Send + Sync + 'static, S: Sync> FromRequestParts<S> for Claims<T> {
    type Rejection = Refusal;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Self, Refusal> {
        caller_of(&request.extensions)?.cached_claims().map(Self)
    }
}

/// An anonymous caller gives `None`. Claims that do not fit the type are still refused.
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
