use async_trait::async_trait;
use tower_keycloak_core::internal::Excerpt;
use tower_keycloak_core::{Cause, Identity, Refusal};

use crate::Resource;

/// Gives each member of a resource one role, in SQL (`Memberships`) or in [`SpiceDb`](crate::SpiceDb).
///
/// ```
/// # use tower_keycloak_core::{Principal, Refusal};
/// # use tower_keycloak_permissions::*;
/// async fn demote_all(roles: &dyn MemberRoles, workspace: &Resource, admin: &Principal) -> Result<(), Refusal> {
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
    /// Makes this the member's only role on the resource, in one atomic step. A role that is not
    /// declared is 400, and changes nothing. `by` goes in the history, where there is one.
    async fn set_role(
        &self,
        resource: &Resource,
        member: &Identity,
        role: &str,
        by: &Identity,
    ) -> Result<(), Refusal>;

    /// Ends all the member's roles on the resource. Removing someone who has none is no error.
    async fn remove_member(
        &self,
        resource: &Resource,
        member: &Identity,
        by: &Identity,
    ) -> Result<(), Refusal>;

    /// The resource's members, sorted. Someone who was given several roles by other means is
    /// listed once for each.
    async fn members(&self, resource: &Resource) -> Result<Vec<Member>, Refusal>;
}

/// Someone who holds a role, from [`MemberRoles::members`].
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct Member {
    /// Who.
    pub identity: Identity,
    /// Which role.
    pub role: String,
}

impl Member {
    /// For an implementation of your own.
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
