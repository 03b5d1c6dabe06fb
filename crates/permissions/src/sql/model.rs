use std::collections::{BTreeMap, BTreeSet};
use std::time::SystemTime;

use tower_keycloak_core::Identity;
use tower_keycloak_core::internal::owned;

use crate::Resource;

/// The roles on one kind of resource, and what each permits.
///
/// ```
/// # use tower_keycloak_permissions::ResourceRoles;
/// let roles = ResourceRoles::new("project")
///     .role("researcher", ["view", "submit"])
///     .role("checker", ["view", "review"])
///     .exclusive("researcher", "checker");
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct ResourceRoles {
    pub(super) kind: String,
    pub(super) permissions: BTreeMap<String, BTreeSet<String>>,
    /// Each pair is in order.
    pub(super) exclusive: BTreeSet<(String, String)>,
    pub(super) compatible: BTreeSet<(String, String)>,
}

impl ResourceRoles {
    /// No roles yet.
    pub fn new(kind: &str) -> Self {
        Self {
            kind: kind.into(),
            permissions: BTreeMap::new(),
            exclusive: BTreeSet::new(),
            compatible: BTreeSet::new(),
        }
    }

    /// Declares a role.
    pub fn role(
        mut self,
        name: &str,
        permissions: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Self {
        self.permissions
            .entry(name.into())
            .or_default()
            .extend(owned(permissions));
        self
    }

    /// Declares that nobody holds both roles on one resource. The database enforces it.
    pub fn exclusive(mut self, one: &str, other: &str) -> Self {
        self.exclusive
            .insert((one.min(other).into(), one.max(other).into()));
        self
    }

    /// Lifts an earlier [`exclusive`](Self::exclusive). Leaving that out does not, or an old
    /// replica that restarts during an upgrade would lift a new rule.
    pub fn no_longer_exclusive(mut self, one: &str, other: &str) -> Self {
        self.compatible
            .insert((one.min(other).into(), one.max(other).into()));
        self
    }
}

/// A role that someone holds, or held, on a resource.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Membership {
    /// On what.
    pub resource: Resource,
    /// Who.
    pub member: Identity,
    /// Which role.
    pub role: String,
    /// Its start.
    pub granted: Change,
    /// Its end, if it has ended.
    pub removed: Option<Change>,
}

/// Who granted or removed a role, and when.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Change {
    /// Who.
    pub by: Identity,
    /// When.
    pub at: SystemTime,
}
