use std::fmt;

use crate::name::Matching;

/// The two access levels of an admin API: read-only, and read and write.
///
/// [`RolePolicy::admin_roles`](crate::RolePolicy::admin_roles) names the Keycloak roles that give
/// them. Whatever those roles are called, a level displays and serialises as `viewer` or
/// `full_admin`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum AdminRole {
    /// The caller may read.
    Viewer,
    /// The caller may read and write.
    FullAdmin,
}

impl AdminRole {
    /// Returns whether this level allows writes.
    pub fn can_write(self) -> bool {
        self == Self::FullAdmin
    }
}

impl fmt::Display for AdminRole {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Viewer => "viewer",
            Self::FullAdmin => "full_admin",
        })
    }
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct AdminNames {
    pub(crate) full_admin: String,
    pub(crate) viewer: String,
}

impl Default for AdminNames {
    fn default() -> Self {
        Self {
            full_admin: AdminRole::FullAdmin.to_string(),
            viewer: AdminRole::Viewer.to_string(),
        }
    }
}

impl AdminNames {
    pub(crate) fn level_of(&self, role: &str) -> Option<AdminRole> {
        if Matching::Normalised.same(role, &self.full_admin) {
            Some(AdminRole::FullAdmin)
        } else if Matching::Normalised.same(role, &self.viewer) {
            Some(AdminRole::Viewer)
        } else {
            None
        }
    }
}
