//! What a principal may do.

use std::fmt::Write;
use std::str::FromStr;

use tower_keycloak_roles::internal::meets;
use tower_keycloak_roles::{AdminRole, Requirement, Role};

use super::Principal;
use crate::{Cause, Refusal};

impl Principal {
    /// Returns the caller's roles, as the [role policy](crate::Config::roles) reads them. A role
    /// appears once for each source that gives it.
    pub fn roles(&self) -> impl Iterator<Item = Role<'_>> {
        self.0.entitlements.roles()
    }

    /// Returns the roles that parse as your own type, such as a role enum. The others are skipped.
    pub fn roles_as<T: FromStr>(&self) -> impl Iterator<Item = T> {
        self.roles().filter_map(|role| role.name().parse().ok())
    }

    /// Returns whether the caller has this role, from any source that the role policy reads.
    pub fn has_role(&self, role: impl AsRef<str>) -> bool {
        self.0.entitlements.has_role(role.as_ref(), None)
    }

    /// Returns the scopes in the `scope` claim.
    pub fn scopes(&self) -> impl Iterator<Item = &str> {
        self.0.entitlements.scopes()
    }

    /// Returns the items of the `groups` claim. A token has that claim only if its client has a
    /// *Group Membership* mapper in Keycloak.
    pub fn groups(&self) -> impl Iterator<Item = &str> {
        self.0.entitlements.groups()
    }

    /// Returns the highest admin role that the caller holds, if any.
    pub fn admin_role(&self) -> Option<AdminRole> {
        self.0.entitlements.admin_role()
    }

    /// Returns whether the caller meets the requirement.
    pub fn meets(&self, requirement: &Requirement) -> bool {
        meets(&*self.0, requirement, None)
    }

    /// Checks a requirement inside a handler. If it is not met, the error is the same 403 that a
    /// guard would give.
    pub fn require(&self, requirement: &Requirement) -> Result<(), Refusal> {
        if self.meets(requirement) {
            self.log_pass(|| requirement.clone());
            return Ok(());
        }
        Err(self.does_not_meet(requirement.clone()))
    }

    /// Returns the caller's admin role if it is at least `least`. Otherwise the error is the same
    /// 403 that `WriteGuardLayer` would give.
    pub fn require_admin(&self, least: AdminRole) -> Result<AdminRole, Refusal> {
        let name = |level| self.0.entitlements.admin_role_name(level);
        let sufficient = || {
            let levels = [AdminRole::FullAdmin, AdminRole::Viewer].into_iter();
            Requirement::any_role(levels.filter(|level| *level >= least).map(name))
        };
        match self.admin_role() {
            Some(held) if held >= least => {
                self.log_pass(sufficient);
                Ok(held)
            }
            Some(_) => Err(self
                .lacks(Cause::ReadOnly, sufficient())
                .with_message(format!("Write access requires {} role", name(least)))),
            None => Err(self.lacks(Cause::NoAdminRole, sufficient())),
        }
    }

    pub(super) fn does_not_meet(&self, requirement: Requirement) -> Refusal {
        let mut message = String::with_capacity(128);
        let _ = write!(message, "Requires {requirement}");
        (self.lacks(Cause::RequirementNotMet, requirement)).with_message(message)
    }

    fn log_pass(&self, needed: impl FnOnce() -> Requirement) {
        tracing::debug!(
            subject = self.subject(),
            roles_held = ?self.roles().map(Role::name).collect::<Vec<_>>(),
            roles_needed = needed().to_string(),
            "request allowed"
        );
    }

    fn lacks(&self, cause: Cause, needed: Requirement) -> Refusal {
        Refusal::new(cause).with_principal(self).with_needed(needed)
    }
}
