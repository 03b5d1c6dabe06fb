use std::sync::Arc;
use std::time::Duration;

use http::Method;
use tower_keycloak_core::internal::{SharedCache, owned};

use crate::roles::Resolved;
use crate::{AdminClient, AdminError, Holder, Result, Roles};

/// Roles of one client that switch product features on: a default set for every user, and an
/// allowlist that administrators may grant and remove.
///
/// It needs `manage-users` and `view-clients`. The roles must exist on the client.
///
/// ```
/// # use tower_keycloak_admin::*;
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let realm = tower_keycloak_testkit::FakeRealm::start().await;
/// # let config = realm.config();
/// # let admin = AdminClient::new(&config)?;
/// # let user_id = admin.users().create(&NewUser::new("ada").email("ada@example.test").first_name("Ada").last_name("King")).await?;
/// # for role in ["sites:read", "webhook:read"] { admin.client_roles("api").create(role).await?; }
/// let features = FeatureRoles::new(admin, "api").defaults(["sites:read"]).grantable(["webhook:read"]);
///
/// features.grant_defaults(&user_id).await?;
/// features.grant(&user_id, ["webhook:read"]).await?;
/// assert_eq!(features.of(&user_id).await?, ["sites:read", "webhook:read"]);
/// # Ok(()) }
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct FeatureRoles {
    admin: AdminClient,
    client_id: Arc<str>,
    defaults: Arc<[String]>,
    grantable: Arc<[String]>,
    /// Kept briefly, so that each new user costs one call.
    resolved_defaults: Arc<SharedCache<Arc<[String]>, Arc<Resolved>, AdminError>>,
}

impl FeatureRoles {
    /// No defaults, and nothing grantable, yet.
    pub fn new(admin: AdminClient, client_id: &str) -> Self {
        Self {
            admin,
            client_id: client_id.into(),
            defaults: Arc::default(),
            grantable: Arc::default(),
            resolved_defaults: Arc::new(SharedCache::new(8, Duration::from_secs(5))),
        }
    }

    /// Sets what [`grant_defaults`](Self::grant_defaults) gives.
    pub fn defaults(mut self, roles: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        self.defaults = owned(roles).into();
        self
    }

    /// Sets the allowlist.
    pub fn grantable(mut self, roles: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        self.grantable = owned(roles).into();
        self
    }

    /// Whether [`grant_defaults`](Self::grant_defaults) gives anything.
    pub fn has_defaults(&self) -> bool {
        !self.defaults.is_empty()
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
        let resolve = || {
            let this = self.clone();
            async move { this.resolve(this.defaults.to_vec()).await.map(Arc::new) }
        };
        let resolved = self
            .resolved_defaults
            .get_or_load(self.defaults.clone(), |_| true, resolve)
            .await?;
        resolved.apply(Method::POST, Holder::User(user_id)).await
    }

    /// Gives roles from the allowlist. With any other among them, nothing changes.
    pub async fn grant(
        &self,
        user_id: &str,
        roles: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<()> {
        self.change(Method::POST, user_id, owned(roles)).await
    }

    /// Takes roles on the allowlist away. With any other among them, nothing changes.
    pub async fn remove(
        &self,
        user_id: &str,
        roles: impl IntoIterator<Item = impl AsRef<str>>,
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
