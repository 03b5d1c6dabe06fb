use std::sync::Arc;
use std::time::Duration;

use http::Method;
use secrecy::SecretString;
use tower_keycloak_core::internal::{Realm, Transport};
use tower_keycloak_core::oauth::{ServiceAccount, Tokens};
use tower_keycloak_core::{Config, ConfigError};
use url::Url;

use crate::login::{Login, UserLogin};
use crate::profile::ProfileCache;
use crate::visibility::Visibility;
use crate::{
    ClientScopes, Clients, Events, Groups, Organizations, Profile, RawCall, Realms, Roles, Users,
};

/// A page of a hundred users with their attributes can pass the usual limit.
const MAX_REPLY_BYTES: usize = 16 * 1024 * 1024;

/// A client for Keycloak's admin REST API, which administers one realm.
///
/// It acts as the configured client's service account, [as a user](Self::as_user), or [as the
/// caller](Self::as_caller). It renews its own token, retries calls that are safe to repeat, and is
/// cheap to clone.
///
/// Each call names the roles that it needs. Unless it says otherwise, they are roles of the realm's
/// `realm-management` client, which you assign on your client's *Service account roles* tab. A
/// `manage-` role also allows what the matching `view-` role does. A call that lacks a role fails
/// with an [`AdminError::Forbidden`](crate::AdminError::Forbidden) that names it.
///
/// Requires the `admin` feature.
///
/// ```
/// use tower_keycloak::admin::{AdminClient, Holder, NewUser};
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let realm = tower_keycloak_testkit::FakeRealm::start().await;
/// # let config = realm.config();
/// let admin = AdminClient::new(&config)?;
/// let user = NewUser::new("ada").email("ada@example.test").first_name("Ada").last_name("King");
/// let id = admin.users().create(&user).await?;
///
/// admin.realm_roles().create("viewer").await?;
/// admin.realm_roles().grant(Holder::User(&id), ["viewer"]).await?;
/// # Ok(()) }
/// ```
#[doc(alias = "KeycloakAdmin", alias = "admin REST API")]
#[derive(Debug, Clone)]
pub struct AdminClient {
    pub(crate) shared: Arc<Shared>,
    pub(crate) realm: Arc<str>,
}

#[derive(Debug)]
pub(crate) struct Shared {
    pub(crate) login: Login,
    pub(crate) transport: Transport,
    /// `…/admin/realms`.
    pub(crate) base: Url,
    pub(crate) profiles: ProfileCache,
    pub(crate) visibility: Visibility,
}

impl AdminClient {
    /// Creates a client that acts as the configured client's service account, without contacting
    /// Keycloak.
    ///
    /// # Errors
    ///
    /// Fails if the configuration is not valid, or lacks the client's id or credentials.
    pub fn new(config: &Config) -> Result<Self, ConfigError> {
        Self::with_login(config, Login::ServiceAccount(ServiceAccount::new(config)?))
    }

    /// Creates a client that administers the configured realm as a user of `login_realm`, which is
    /// either that realm or `master`.
    ///
    /// It logs in through the built-in `admin-cli` client at its first call, so the configuration
    /// needs no client. It keeps one session, and logs in again when that has ended. Once Keycloak
    /// has refused the password, this client and its clones never send it again, so they cannot
    /// lock the user out.
    ///
    /// ```
    /// use tower_keycloak::admin::AdminClient;
    ///
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let realm = tower_keycloak_testkit::FakeRealm::start().await;
    /// # let (config, password) = (realm.config(), "admin");
    /// let admin = AdminClient::as_user(&config, "master", "admin", password)?;
    /// admin.realm_roles().create("viewer").await?;
    /// # Ok(()) }
    /// ```
    pub fn as_user(
        config: &Config,
        login_realm: &str,
        username: &str,
        password: impl Into<SecretString>,
    ) -> Result<Self, ConfigError> {
        let login = UserLogin::new(config.for_realm(login_realm)?, username, password.into())?;
        Self::with_login(config, Login::User(Arc::new(login)))
    }

    /// Creates a client that administers the configured realm with a caller's own access token.
    /// Keycloak then applies the caller's roles, and names the caller in its admin events.
    ///
    /// Create one for each request. That is cheap, since it shares the configuration's HTTP client.
    /// It never renews the token.
    ///
    /// When its errors become a [`Refusal`](tower_keycloak_core::Refusal), a missing role is 403,
    /// and a token that Keycloak refuses is 401.
    pub fn as_caller(config: &Config, access_token: &str) -> Result<Self, ConfigError> {
        let tokens = Tokens::new(access_token, None, Duration::ZERO);
        Self::with_login(config, Login::Caller(Arc::new(tokens)))
    }

    fn with_login(config: &Config, login: Login) -> Result<Self, ConfigError> {
        let realm = Realm::new(config)?;
        let mut base = realm.backend.clone();
        if let Ok(mut path) = base.path_segments_mut() {
            path.pop().pop().extend(["admin", "realms"]);
        }
        Ok(Self {
            realm: realm.name().into(),
            shared: Arc::new(Shared {
                login,
                transport: realm.transport.with_reply_limit(MAX_REPLY_BYTES),
                base,
                profiles: ProfileCache::default(),
                visibility: Visibility::default(),
            }),
        })
    }

    /// Returns a client that administers another realm with the same account. The account must be a
    /// client or a user of `master`.
    #[must_use]
    pub fn in_realm(&self, name: &str) -> Self {
        Self {
            shared: self.shared.clone(),
            realm: name.into(),
        }
    }

    /// Returns the base URL at which this client reaches Keycloak, without `/admin`. That is the
    /// internal URL, if one is configured.
    pub fn server_url(&self) -> String {
        let base = self.shared.base.as_str();
        base.strip_suffix("/admin/realms").unwrap_or(base).into()
    }

    /// Returns the name of the realm that this client administers.
    pub fn realm_name(&self) -> &str {
        &self.realm
    }

    /// Returns the calls for users, their credentials and their sessions.
    pub fn users(&self) -> Users<'_> {
        Users(self)
    }

    /// Returns the calls for realm roles and their mappings to users and groups.
    pub fn realm_roles(&self) -> Roles<'_> {
        Roles::new(self, None)
    }

    /// Returns the calls for one client's roles and their mappings to users and groups.
    pub fn client_roles<'a>(&'a self, client_id: &'a str) -> Roles<'a> {
        Roles::new(self, Some(client_id))
    }

    /// Returns the calls for groups and their members.
    pub fn groups(&self) -> Groups<'_> {
        Groups(self)
    }

    /// Returns the calls for organizations and their members, invitations and domains.
    pub fn organizations(&self) -> Organizations<'_> {
        Organizations(self)
    }

    /// Returns the calls for clients and their protocol mappers.
    pub fn clients(&self) -> Clients<'_> {
        Clients(self)
    }

    /// Returns the calls for client scopes, their protocol mappers, and their assignment to
    /// clients.
    pub fn client_scopes(&self) -> ClientScopes<'_> {
        ClientScopes(self)
    }

    /// Returns the calls for the user profile, which declares the attributes that users can have.
    pub fn profile(&self) -> Profile<'_> {
        Profile(self)
    }

    /// Returns the calls for the server's realms.
    pub fn realms(&self) -> Realms<'_> {
        Realms(self)
    }

    /// Returns the calls that read stored user events and admin events.
    pub fn events(&self) -> Events<'_> {
        Events(self)
    }

    /// Prepares a call to any endpoint under `/admin/realms/{realm}`, for what the typed calls do
    /// not cover. It has the same token and errors as they do. Each path segment is percent-encoded
    /// for you.
    ///
    /// ```
    /// use tower_keycloak::admin::{AdminClient, Method, User};
    ///
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let realm = tower_keycloak_testkit::FakeRealm::start().await;
    /// # let config = realm.config();
    /// let admin = AdminClient::new(&config)?;
    /// let group = serde_json::json!({"name": "staff", "description": "Everyone here"});
    /// let id = admin.raw(Method::POST, &["groups"]).json(&group).create().await?;
    ///
    /// let mut members = admin.raw(Method::GET, &["groups", &id, "members"]).list::<User>();
    /// assert!(members.try_next().await?.is_none());
    /// # Ok(()) }
    /// ```
    pub fn raw(&self, method: Method, path: &[&str]) -> RawCall {
        RawCall::new(self, method, &[&[&*self.realm], path].concat())
    }

    pub(crate) fn get(&self, path: &[&str]) -> RawCall {
        self.raw(Method::GET, path)
    }

    pub(crate) fn post(&self, path: &[&str]) -> RawCall {
        self.raw(Method::POST, path)
    }

    pub(crate) fn put(&self, path: &[&str]) -> RawCall {
        self.raw(Method::PUT, path).repeatable()
    }

    pub(crate) fn delete(&self, path: &[&str]) -> RawCall {
        self.raw(Method::DELETE, path).repeatable()
    }
}
