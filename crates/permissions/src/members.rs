use async_trait::async_trait;
use tower_keycloak_core::internal::Excerpt;
use tower_keycloak_core::{Cause, Identity, Refusal};

use crate::Resource;

/// Manages the members of a resource, where each member has one role.
///
/// `Memberships` (SQL) and [`SpiceDb`](crate::SpiceDb) both implement it, so code that uses this
/// trait works with either.
///
/// Requires the `permissions` feature.
///
/// ```
/// use tower_keycloak::permissions::{MemberRoles, Resource};
/// use tower_keycloak::{Principal, Refusal};
///
/// async fn demote_editors(
///     roles: &dyn MemberRoles,
///     workspace: &Resource,
///     admin: &Principal,
/// ) -> Result<(), Refusal> {
///     for member in roles.members(workspace).await? {
///         if member.role == "editor" {
///             roles.set_role(workspace, &member.identity, "viewer", &admin.identity()).await?;
///         }
///     }
///     Ok(())
/// }
/// ```
#[async_trait]
pub trait MemberRoles: Send + Sync + 'static {
    /// Makes `role` the member's only role on the resource, in one atomic step. `by` is who makes
    /// the change, and is recorded if the backend keeps a history.
    ///
    /// A role that was not declared fails with 400, and changes nothing.
    async fn set_role(
        &self,
        resource: &Resource,
        member: &Identity,
        role: &str,
        by: &Identity,
    ) -> Result<(), Refusal>;

    /// Removes all of the member's roles on the resource. It is not an error if they have none.
    async fn remove_member(
        &self,
        resource: &Resource,
        member: &Identity,
        by: &Identity,
    ) -> Result<(), Refusal>;

    /// Returns the resource's members, sorted by identity and then by role. A member who was given
    /// several roles by other means is listed once for each.
    async fn members(&self, resource: &Resource) -> Result<Vec<Member>, Refusal>;
}

/// A user and their role on a resource, as returned by [`MemberRoles::members`].
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct Member {
    /// The user who holds the role.
    pub identity: Identity,
    /// The name of the role.
    pub role: String,
}

impl Member {
    /// Creates a member, for your own implementation of [`MemberRoles`].
    pub fn new(identity: Identity, role: impl Into<String>) -> Self {
        Self {
            identity,
            role: role.into(),
        }
    }
}

pub(crate) fn unknown_role(role: &str) -> Refusal {
    Refusal::new(Cause::BadRequest).with_message(format!("There is no role {}", Excerpt(role)))
}

pub(crate) fn undeclared_kind(resource: &Resource) -> Refusal {
    Refusal::new(Cause::Misconfigured).with_detail(format!(
        "no roles are declared for the kind {:?}",
        resource.kind()
    ))
}
