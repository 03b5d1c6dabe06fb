use std::sync::Arc;
use std::time::Duration;

use http::Method;
use moka::future::Cache;
use tower_keycloak_core::internal::shared_load;

use crate::roles::{Resolved, owned};
use crate::{AdminClient, AdminError, Holder, Result, Roles};

/// Roles of one client that switch product features on: a default set for every user, and an
/// allowlist that administrators may grant and remove.
///
/// It needs `manage-users` and `view-clients`. The roles must exist on the client.
///
/// ```
/// # use tower_keycloak_admin::{AdminClient, FeatureRoles};
/// # fn example(admin: AdminClient) -> FeatureRoles {
/// FeatureRoles::new(admin, "platform")
///     .defaults(["sites:read", "sites:write"])
///     .grantable(["webhook:read", "webhook:write"])
/// # }
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct FeatureRoles {
    admin: AdminClient,
    client_id: Arc<str>,
    defaults: Arc<[String]>,
    grantable: Arc<[String]>,
    /// Kept briefly, so that each new user costs one call.
    resolved_defaults: Cache<Arc<[String]>, Arc<Resolved>>,
}

impl FeatureRoles {
    /// No defaults, and nothing grantable, yet.
    pub fn new(admin: AdminClient, client_id: &str) -> Self {
        Self {
            admin,
            client_id: client_id.into(),
            defaults: Arc::default(),
            grantable: Arc::default(),
            resolved_defaults: Cache::builder()
                .max_capacity(8)
                .time_to_live(Duration::from_secs(5))
                .build(),
        }
    }

    /// Sets what [`grant_defaults`](Self::grant_defaults) gives.
    pub fn defaults(mut self, roles: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.defaults = owned(roles).into();
        self
    }

    /// Sets the allowlist.
    pub fn grantable(mut self, roles: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.grantable = owned(roles).into();
        self
    }

    /// The client's roles that a user holds, directly or not, in order.
    pub async fn of(&self, user_id: &str) -> Result<Vec<String>> {
        let roles = self.roles().effective(Holder::User(user_id)).await?;
        let mut names: Vec<_> = roles.into_iter().map(|role| role.name).collect();
        names.sort_unstable();
        Ok(names)
    }

    /// Gives a user the default set.
    pub async fn grant_defaults(&self, user_id: &str) -> Result<()> {
        let this = self.clone();
        let resolve = || async move { this.resolve(this.defaults.to_vec()).await.map(Arc::new) };
        let resolved = shared_load(&self.resolved_defaults, self.defaults.clone(), resolve).await?;
        resolved.apply(Method::POST, Holder::User(user_id)).await
    }

    /// Gives roles from the allowlist. With any other among them, nothing changes.
    pub async fn grant(
        &self,
        user_id: &str,
        roles: impl IntoIterator<Item = impl Into<String>>,
    ) -> Result<()> {
        self.change(Method::POST, user_id, owned(roles)).await
    }

    /// Takes roles on the allowlist away. With any other among them, nothing changes.
    pub async fn remove(
        &self,
        user_id: &str,
        roles: impl IntoIterator<Item = impl Into<String>>,
    ) -> Result<()> {
        self.change(Method::DELETE, user_id, owned(roles)).await
    }

    async fn change(&self, method: Method, user_id: &str, roles: Vec<String>) -> Result<()> {
        if let Some(other) = roles.iter().find(|role| !self.grantable.contains(role)) {
            return Err(AdminError::NotGrantable(other.clone()));
        }
        self.resolve(roles)
            .await?
            .apply(method, Holder::User(user_id))
            .await
    }

    /// The names are our own settings, so one that Keycloak lacks is not the caller's fault.
    async fn resolve(&self, names: Vec<String>) -> Result<Resolved> {
        self.roles()
            .resolve(names)
            .await
            .map_err(|error| match error {
                AdminError::NotFound(words) => AdminError::Misconfigured(format!(
                    "feature roles on the client {:?}: {words}",
                    self.client_id
                )),
                other => other,
            })
    }

    fn roles(&self) -> Roles<'_> {
        self.admin.client_roles(&self.client_id)
    }
}
