use std::sync::Arc;

use http::Method;
use tower_keycloak_core::internal::{Realm, Transport};
use tower_keycloak_core::oauth::ServiceAccount;
use tower_keycloak_core::{Config, ConfigError};
use url::Url;

use crate::profile::ProfileCache;
use crate::rights::Right;
use crate::{Clients, Events, Groups, Profile, RawCall, Realms, Roles, Users};

/// A page of a hundred users with their attributes can pass the usual limit.
const MAX_REPLY_BYTES: usize = 16 * 1024 * 1024;

/// Administers a realm as the configured client's service account. Cheap to clone.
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
    pub(crate) account: ServiceAccount,
    pub(crate) transport: Transport,
    /// `…/admin/realms`.
    pub(crate) base: Url,
    pub(crate) profiles: ProfileCache,
}

impl AdminClient {
    /// Checks the settings, which need a client id and secret, and makes no call.
    pub fn new(config: &Config) -> Result<Self, ConfigError> {
        let realm = Realm::new(config)?;
        let mut base = realm.backend.clone();
        if let Ok(mut path) = base.path_segments_mut() {
            path.pop().pop().extend(["admin", "realms"]);
        }
        Ok(Self {
            realm: realm.name().into(),
            shared: Arc::new(Shared {
                account: ServiceAccount::new(config)?,
                transport: realm.transport.with_reply_limit(MAX_REPLY_BYTES),
                base,
                profiles: ProfileCache::default(),
            }),
        })
    }

    /// The same account, administering another realm. That takes a client of `master`.
    #[must_use]
    pub fn in_realm(&self, name: &str) -> Self {
        Self {
            shared: self.shared.clone(),
            realm: name.into(),
        }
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

    /// Clients and their audience mappers.
    pub fn clients(&self) -> Clients<'_> {
        Clients(self)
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
    /// admin.raw(Method::POST, &["logout-all"]).send().await?;
    /// # Ok(()) }
    /// ```
    pub fn raw(&self, method: Method, path: &[&str]) -> RawCall {
        RawCall::new(self, method, &[&[&*self.realm], path].concat())
    }

    pub(crate) fn get(&self, path: &[&str], right: Right) -> RawCall {
        self.raw(Method::GET, path).needs(right)
    }

    pub(crate) fn post(&self, path: &[&str], right: Right) -> RawCall {
        self.raw(Method::POST, path).needs(right)
    }

    pub(crate) fn put(&self, path: &[&str], right: Right) -> RawCall {
        self.raw(Method::PUT, path).needs(right).repeatable()
    }

    pub(crate) fn delete(&self, path: &[&str], right: Right) -> RawCall {
        self.raw(Method::DELETE, path).needs(right).repeatable()
    }
}
