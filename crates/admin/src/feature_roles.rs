use std::sync::Arc;
use std::time::Duration;

use http::Method;
use tower_keycloak_core::internal::{SharedCache, owned};
use tower_keycloak_core::{ConfigError, Variables};

use crate::roles::Resolved;
use crate::{AdminClient, AdminError, Holder, Result, Roles};

/// The roles of one client that switch product features on: a default set that every user gets, and
/// an allowlist that administrators may grant and remove.
///
/// The service account needs `manage-users` and `view-clients`, and the roles must exist on the
/// client. Requires the `admin` feature.
///
/// ```
/// use tower_keycloak::admin::{AdminClient, FeatureRoles, NewUser};
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let realm = tower_keycloak_testkit::FakeRealm::start().await;
/// # let config = realm.config();
/// let admin = AdminClient::new(&config)?;
/// for role in ["sites:read", "webhook:read"] {
///     admin.client_roles("api").create(role).await?;
/// }
/// let ada = NewUser::new("ada").email("ada@example.test").first_name("Ada").last_name("King");
/// let user_id = admin.users().create(&ada).await?;
///
/// let features = FeatureRoles::new(admin, "api").defaults(["sites:read"]).grantable(["webhook:read"]);
/// features.grant_defaults(&user_id).await?;
/// features.grant(&user_id, ["webhook:read"]).await?;
/// assert_eq!(features.of(&user_id).await?, ["sites:read", "webhook:read"]);
/// # Ok(()) }
/// ```
#[doc(alias = "entitlements", alias = "feature flags")]
#[derive(Debug, Clone)]
#[must_use]
pub struct FeatureRoles {
    admin: AdminClient,
    client_id: Arc<str>,
    defaults: Arc<[String]>,
    grantable: Arc<[String]>,
    /// The roles' ids are cached briefly, so that each new user costs one call.
    resolved_defaults: Arc<SharedCache<Arc<[String]>, Arc<Resolved>, AdminError>>,
}

impl FeatureRoles {
    /// Creates the feature roles of this client, with no defaults and an empty allowlist.
    pub fn new(admin: AdminClient, client_id: &str) -> Self {
        Self {
            admin,
            client_id: client_id.into(),
            defaults: Arc::default(),
            grantable: Arc::default(),
            resolved_defaults: Arc::new(SharedCache::new(8, Duration::from_secs(5))),
        }
    }

    /// Reads the settings from the variables that the `tower-keycloak` command reads too.
    ///
    /// | Variable | Sets | Default |
    /// | --- | --- | --- |
    /// | `FEATURE_ROLES_CLIENT_ID` | The client that has the roles | `KEYCLOAK_CLIENT_ID` |
    /// | `DEFAULT_FEATURE_ROLES` | The [`defaults`](Self::defaults), separated by commas | None |
    /// | `GRANTABLE_FEATURE_ROLES` | The [`grantable`](Self::grantable) roles, likewise | None |
    ///
    /// It is an error if neither variable names a client.
    #[doc(alias = "from_env")]
    pub fn from_vars(admin: AdminClient, variables: &Variables) -> Result<Self, ConfigError> {
        let named = variables.get("FEATURE_ROLES_CLIENT_ID");
        let Some(client_id) = named.or(variables.get("KEYCLOAK_CLIENT_ID")) else {
            let problem = "is missing, and so is KEYCLOAK_CLIENT_ID, which is its default";
            return Err(ConfigError::new("FEATURE_ROLES_CLIENT_ID", problem));
        };
        Ok(Self::new(admin, client_id)
            .defaults(variables.list("DEFAULT_FEATURE_ROLES"))
            .grantable(variables.list("GRANTABLE_FEATURE_ROLES")))
    }

    /// Sets the roles that [`grant_defaults`](Self::grant_defaults) gives.
    pub fn defaults(mut self, roles: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        self.defaults = owned(roles).into();
        self
    }

    /// Sets the allowlist of roles that [`grant`](Self::grant) and [`remove`](Self::remove) accept.
    pub fn grantable(mut self, roles: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        self.grantable = owned(roles).into();
        self
    }

    /// Returns whether [`grant_defaults`](Self::grant_defaults) gives any role.
    #[doc(hidden)]
    pub fn has_defaults(&self) -> bool {
        !self.defaults.is_empty()
    }

    /// Returns the client's roles that a user holds, sorted by name. Roles that come through a group
    /// or a composite role count too.
    pub async fn of(&self, user_id: &str) -> Result<Vec<String>> {
        let roles = self.roles().effective(Holder::User(user_id)).await?;
        let mut names: Vec<_> = roles.into_iter().map(|role| role.name).collect();
        names.sort_unstable();
        Ok(names)
    }

    /// Gives a user the default roles.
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

    /// Gives a user roles. If one is not on the allowlist, nothing changes and the error is
    /// [`AdminError::NotGrantable`].
    pub async fn grant(
        &self,
        user_id: &str,
        roles: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<()> {
        self.change(Method::POST, user_id, owned(roles)).await
    }

    /// Takes roles from a user. If one is not on the allowlist, nothing changes and the error is
    /// [`AdminError::NotGrantable`].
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
