use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use async_trait::async_trait;
use tower_keycloak_core::{Principal, Refusal};

/// An object that users have permissions on, such as one workspace or one project.
///
/// Requires the `permissions` feature.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Resource {
    kind: String,
    id: String,
}

impl Resource {
    /// Creates a resource from its kind, such as `"project"`, and its id.
    ///
    /// The id may be any text of 1 to 1,024 bytes without NUL. [`Permissions`](crate::Permissions)
    /// denies any other id to all but global administrators.
    pub fn new(kind: impl Into<String>, id: impl Into<String>) -> Self {
        Self {
            kind: kind.into(),
            id: id.into(),
        }
    }

    /// Returns the resource's kind.
    pub fn kind(&self) -> &str {
        &self.kind
    }

    /// Returns the resource's id, which is unique within its kind.
    pub fn id(&self) -> &str {
        &self.id
    }
}

/// A backend that decides whether a user has a permission on a resource.
///
/// `Memberships`, [`SpiceDb`](crate::SpiceDb) and [`Uma`](crate::Uma) implement it. For rules of
/// your own, implement it with `#[async_trait]`, as the example of
/// [`Permissions`](crate::Permissions) does.
///
/// Requires the `permissions` feature.
#[doc(alias = "PDP", alias = "policy decision point")]
#[async_trait]
pub trait Authorizer: Send + Sync + 'static {
    /// Returns whether the user has the permission on the resource.
    ///
    /// If the backend cannot answer, return an error whose cause maps to 503, such as
    /// `Cause::Unavailable`. Returning `false` would report the outage as a 403.
    async fn allows(
        &self,
        user: &Principal,
        permission: &str,
        resource: &Resource,
    ) -> Result<bool, Refusal>;

    /// Returns a number that changes after each write made through this value or its clones.
    ///
    /// When it changes, [`Permissions`](crate::Permissions) stops using its cached answers. The
    /// default never changes.
    fn generation(&self) -> u64 {
        0
    }

    /// Works like `allows`, and adds the reason for a denial if the backend gives one.
    #[doc(hidden)]
    async fn decide(
        &self,
        user: &Principal,
        permission: &str,
        resource: &Resource,
    ) -> Result<Decision, Refusal> {
        Ok(match self.allows(user, permission, resource).await? {
            true => Decision::Allowed,
            false => Decision::Denied(None),
        })
    }
}

/// A backend's answer.
#[doc(hidden)]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Decision {
    /// The user has the permission.
    Allowed,
    /// The user lacks the permission, perhaps with a reason for the log.
    Denied(Option<&'static str>),
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Generation(Arc<AtomicU64>);

impl Generation {
    pub(crate) fn get(&self) -> u64 {
        self.0.load(Ordering::Acquire)
    }

    /// Increments the generation however `write` ends, since a failed or cancelled write may still
    /// have been applied.
    pub(crate) async fn after<T>(&self, write: impl Future<Output = T>) -> T {
        struct OnDrop<'a>(&'a AtomicU64);
        impl Drop for OnDrop<'_> {
            fn drop(&mut self) {
                self.0.fetch_add(1, Ordering::Release);
            }
        }
        let _on_drop = OnDrop(&self.0);
        write.await
    }
}
