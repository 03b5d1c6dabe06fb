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

/// Administers a realm: as the configured client's service account, [as a user](Self::as_user), or
/// [as the caller](Self::as_caller). Cheap to clone.
///
/// It renews its token by itself, and retries what is safe to repeat. A missing right is an
/// [`AdminError::Forbidden`](crate::AdminError::Forbidden) that names the role.
///
/// ```
/// # use tower_keycloak_admin::*;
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
    /// Checks the settings, which need a client id and secret, and makes no call.
    pub fn new(config: &Config) -> Result<Self, ConfigError> {
        Self::with_login(config, Login::ServiceAccount(ServiceAccount::new(config)?))
    }

    /// Administers the configured realm as a user of `login_realm`, which is that realm or `master`.
    /// It logs in through `admin-cli` at its first call, so the settings need no client.
    ///
    /// It keeps one session, and logs in again when that has ended. Once Keycloak has refused the
    /// password, this client and its clones never send it again, so they cannot lock the user out.
    ///
    /// ```
    /// # use tower_keycloak_admin::*;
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

    /// Administers the configured realm with a caller's own access token, so that Keycloak applies
    /// their rights and names them in its admin events. Make one for each request: it shares the
    /// settings' HTTP client, and renews nothing.
    ///
    /// As a [`Refusal`](tower_keycloak_core::Refusal), a missing right is then 403, and a token that
    /// Keycloak refuses is 401.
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

    /// The same account, administering another realm. That takes a client or a user of `master`.
    #[must_use]
    pub fn in_realm(&self, name: &str) -> Self {
        Self {
            shared: self.shared.clone(),
            realm: name.into(),
        }
    }

    /// Where it reaches Keycloak, without `/admin`: the internal URL, if one is configured.
    pub fn server_url(&self) -> String {
        let base = self.shared.base.as_str();
        base.strip_suffix("/admin/realms").unwrap_or(base).into()
    }

    /// The name of the realm that it administers.
    pub fn realm_name(&self) -> &str {
        &self.realm
    }

    /// Users, their passwords and their sessions.
    pub fn users(&self) -> Users<'_> {
        Users(self)
    }

    /// Realm roles, and who holds them.
    pub fn realm_roles(&self) -> Roles<'_> {
        Roles::new(self, None)
    }

    /// The roles of one client, and who holds them.
    pub fn client_roles<'a>(&'a self, client_id: &'a str) -> Roles<'a> {
        Roles::new(self, Some(client_id))
    }

    /// Groups and their members.
    pub fn groups(&self) -> Groups<'_> {
        Groups(self)
    }

    /// Organizations, with their members, invitations and domains.
    pub fn organizations(&self) -> Organizations<'_> {
        Organizations(self)
    }

    /// Clients and their mappers.
    pub fn clients(&self) -> Clients<'_> {
        Clients(self)
    }

    /// Client scopes, their mappers, and which clients have them.
    pub fn client_scopes(&self) -> ClientScopes<'_> {
        ClientScopes(self)
    }

    /// The attributes that users can have.
    pub fn profile(&self) -> Profile<'_> {
        Profile(self)
    }

    /// The realms of the server.
    pub fn realms(&self) -> Realms<'_> {
        Realms(self)
    }

    /// Stored user and admin events.
    pub fn events(&self) -> Events<'_> {
        Events(self)
    }

    /// Any other call under `/admin/realms/{realm}`. Each path segment is encoded.
    ///
    /// ```
    /// # use tower_keycloak_admin::*;
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let realm = tower_keycloak_testkit::FakeRealm::start().await;
    /// # let config = realm.config();
    /// # let admin = AdminClient::new(&config)?;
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
