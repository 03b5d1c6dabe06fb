use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use async_trait::async_trait;
use tower_keycloak_core::{Principal, Refusal};

/// Something that access is decided for, such as a workspace or a project.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Resource {
    kind: String,
    id: String,
}

impl Resource {
    /// The resource of this kind with this id. The id may be any text.
    pub fn new(kind: impl Into<String>, id: impl Into<String>) -> Self {
        Self {
            kind: kind.into(),
            id: id.into(),
        }
    }

    /// Its kind.
    pub fn kind(&self) -> &str {
        &self.kind
    }

    /// Its id within the kind.
    pub fn id(&self) -> &str {
        &self.id
    }
}

/// Answers "may this principal do this on that resource". Implement it with `#[async_trait]`.
#[async_trait]
pub trait Authorizer: Send + Sync + 'static {
    /// Yes or no. Where it cannot tell, it fails with a 503 cause, such as `Cause::Unavailable`.
    async fn allows(
        &self,
        user: &Principal,
        permission: &str,
        resource: &Resource,
    ) -> Result<bool, Refusal>;

    /// A number that changes after each write through this value, which makes a cache drop its answers.
    fn generation(&self) -> u64 {
        0
    }

    /// As `allows`, with the reason for a no where the backend gives one.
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
    /// Yes.
    Allowed,
    /// No, perhaps with a reason for the log.
    Denied(Option<&'static str>),
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Generation(Arc<AtomicU64>);

impl Generation {
    pub(crate) fn get(&self) -> u64 {
        self.0.load(Ordering::Acquire)
    }

    /// Moves on once `write` has ended in any way: one that failed or was cancelled may have landed.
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
