//! What a principal may do.

use std::str::FromStr;

use tower_keycloak_roles::internal::meets;
use tower_keycloak_roles::{AdminRole, Requirement, Role};

use super::Principal;
use crate::{Cause, Refusal};

impl Principal {
    /// The roles that the configured policy reads, once for each source that gives them.
    pub fn roles(&self) -> impl Iterator<Item = Role<'_>> {
        self.0.entitlements.roles()
    }

    /// The roles that parse as your own type; the others are skipped.
    pub fn roles_as<T: FromStr>(&self) -> impl Iterator<Item = T> {
        self.roles().filter_map(|role| role.name().parse().ok())
    }

    /// Whether any source gives this role.
    pub fn has_role(&self, role: impl AsRef<str>) -> bool {
        self.0.entitlements.has_role(role.as_ref(), None)
    }

    /// The words of `scope`.
    pub fn scopes(&self) -> impl Iterator<Item = &str> {
        self.0.entitlements.scopes()
    }

    /// The items of `groups`, which takes a group membership mapper in Keycloak.
    pub fn groups(&self) -> impl Iterator<Item = &str> {
        self.0.entitlements.groups()
    }

    /// The highest admin level held.
    pub fn admin_role(&self) -> Option<AdminRole> {
        self.0.entitlements.admin_role()
    }

    /// Whether the requirement is met.
    pub fn meets(&self, requirement: &Requirement) -> bool {
        meets(&*self.0, requirement, None)
    }

    /// Passes if the requirement is met, and otherwise gives the 403 that a guard would.
    pub fn require(&self, requirement: &Requirement) -> Result<(), Refusal> {
        if self.meets(requirement) {
            self.log_pass(|| requirement.clone());
            return Ok(());
        }
        Err(self.does_not_meet(requirement.clone()))
    }

    /// Gives the admin level held if it is at least `least`, and otherwise the 403 that the write
    /// guard would.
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
        let message = format!("Requires {requirement}");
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
