use std::collections::{BTreeMap, BTreeSet};
use std::time::SystemTime;

use tower_keycloak_core::Identity;
use tower_keycloak_core::internal::owned;

use crate::Resource;

/// Declares the roles on one kind of resource, and the permissions that each gives, for
/// [`Memberships`](crate::Memberships).
///
/// Requires the `permissions` feature, and `postgres` or `sqlite`.
///
/// ```
/// use tower_keycloak::permissions::ResourceRoles;
///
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
    /// Starts the declaration for this kind of resource, with no roles.
    pub fn new(kind: &str) -> Self {
        Self {
            kind: kind.into(),
            permissions: BTreeMap::new(),
            exclusive: BTreeSet::new(),
            compatible: BTreeSet::new(),
        }
    }

    /// Declares a role and its permissions. Declaring the same role again adds to its permissions.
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

    /// Declares that nobody may hold both roles on the same resource. The database enforces the
    /// rule, so it also holds for concurrent grants.
    #[doc(alias = "separation of duties")]
    pub fn exclusive(mut self, one: &str, other: &str) -> Self {
        self.exclusive
            .insert((one.min(other).into(), one.max(other).into()));
        self
    }

    /// Removes a rule that [`exclusive`](Self::exclusive) stored earlier.
    ///
    /// Only deleting the call of `exclusive` leaves the rule in the database. Otherwise, an old
    /// replica that restarts during an upgrade would remove a new rule.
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
    /// The resource that the role is on.
    pub resource: Resource,
    /// The user who holds or held the role.
    pub member: Identity,
    /// The name of the role.
    pub role: String,
    /// Who granted the role, and when.
    pub granted: Change,
    /// Who removed the role, and when. It is `None` while the role is held.
    pub removed: Option<Change>,
}

/// Who granted or removed a role, and when.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Change {
    /// The user who made the change.
    pub by: Identity,
    /// The time of the change.
    pub at: SystemTime,
}
