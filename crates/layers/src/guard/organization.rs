use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use http::request::Parts;
use tower_keycloak_core::internal::caller_of;
use tower_keycloak_core::{Cause, Refusal};
use tower_keycloak_roles::{Organization, Requirement};
use tower_layer::Layer;

use super::Guard;

type FindAlias = dyn Fn(&mut Parts) -> Result<Option<String>, Refusal> + Send + Sync;

/// A guard that requires membership of the Keycloak organization that the request names. A caller
/// who is not a member gets 403.
///
/// It goes inside an [`AuthLayer`](crate::AuthLayer), and gives the handler a
/// [`CurrentOrganization`]. Membership is read from the token, so the client must ask for the scope
/// `organization`, or `organization:*` for a user who is in several.
///
/// ```
/// # #[cfg(feature = "axum")] {
/// use axum::{Router, routing::{get, post}};
/// use tower_keycloak::{CurrentOrganization, OrganizationLayer, roles::Requirement};
///
/// async fn home(organization: CurrentOrganization) -> String {
///     format!("Welcome to {}", organization.alias())
/// }
///
/// let members = OrganizationLayer::on_path("alias");
/// let payers = members.clone().require(Requirement::any_role(["billing"]));
/// let app: Router = Router::new()
///     .route("/orgs/{alias}", get(home).route_layer(members))
///     .route("/orgs/{alias}/payments", post("paid").route_layer(payers));
/// # }
/// ```
#[doc(alias = "OrganisationLayer", alias = "B2B")]
#[derive(Clone)]
#[must_use]
pub struct OrganizationLayer {
    alias: Arc<FindAlias>,
    requirement: Option<Requirement>,
}

impl OrganizationLayer {
    /// Creates a guard that reads the organization's alias from this axum path parameter.
    ///
    /// Requires the `axum` feature.
    #[cfg(feature = "axum")]
    pub fn on_path(parameter: &str) -> Self {
        let name = parameter.to_owned();
        Self::finding(move |request| crate::path::path_parameter(request, &name, str::to_owned))
    }

    /// Creates a guard that gets the organization's alias from `find`, for example out of a header
    /// or the host name. If `find` returns `None`, the request gets 403.
    pub fn on(find: impl Fn(&Parts) -> Option<String> + Send + Sync + 'static) -> Self {
        Self::finding(move |request| Ok(find(request)))
    }

    fn finding(
        find: impl Fn(&mut Parts) -> Result<Option<String>, Refusal> + Send + Sync + 'static,
    ) -> Self {
        Self {
            alias: Arc::new(find),
            requirement: None,
        }
    }

    /// Also requires that the member's roles and groups in that organization meet `requirement`.
    /// Realm-wide roles and groups do not count. If you call this twice, both requirements must be
    /// met.
    pub fn require(mut self, requirement: Requirement) -> Self {
        self.requirement = Some(match self.requirement {
            Some(earlier) => Requirement::all_of([earlier, requirement]),
            None => requirement,
        });
        self
    }

    fn check(&self, request: &mut Parts) -> Result<(), Refusal> {
        let alias = (self.alias)(request);
        let user = caller_of(&request.extensions)?;
        let alias = alias?.ok_or_else(|| {
            Refusal::new(Cause::Forbidden)
                .with_detail("the request names no organization")
                .with_principal(user)
        })?;
        let organization = match &self.requirement {
            Some(requirement) => user.require_in_organization(&alias, requirement)?,
            None => user.require_organization(&alias)?,
        };
        tracing::debug!(
            subject = user.subject(),
            organization = alias,
            "guard passed"
        );
        let current = CurrentOrganization(organization.clone());
        request.extensions.insert(current);
        Ok(())
    }
}

impl<S> Layer<S> for OrganizationLayer {
    type Service = Guard<S>;

    fn layer(&self, inner: S) -> Guard<S> {
        let rules = self.clone();
        Guard {
            inner,
            check: Arc::new(move |request| rules.check(request)),
        }
    }
}

impl fmt::Debug for OrganizationLayer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OrganizationLayer")
            .field("requirement", &self.requirement)
            .finish_non_exhaustive()
    }
}

/// The organization that an [`OrganizationLayer`] checked for this request. It dereferences to the
/// [`Organization`].
///
/// In axum, take it as a handler argument. Elsewhere, read it from the request's extensions.
#[derive(Debug, Clone)]
pub struct CurrentOrganization(Organization);

impl Deref for CurrentOrganization {
    type Target = Organization;

    fn deref(&self) -> &Organization {
        &self.0
    }
}

#[cfg(feature = "axum")]
impl<S: Sync> axum_core::extract::FromRequestParts<S> for CurrentOrganization {
    type Rejection = Refusal;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Self, Refusal> {
        caller_of(&request.extensions)?;
        request.extensions.get().cloned().ok_or_else(|| {
            Refusal::new(Cause::MissingAuthLayer).with_detail(
                "a handler takes CurrentOrganization, and no OrganizationLayer guards its route",
            )
        })
    }
}
