//! The handles that tests hold.

use std::fmt;
use std::net::Ipv4Addr;
use std::sync::Arc;

use serde_json::json;
use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tower_keycloak_core::{Algorithm, Config};

use crate::keys::SigningKey;
use crate::model::{Realm, RealmFile};
use crate::server::Server;
use crate::{LinkError, Outage, SentEmail, TestClock, Token};

/// A mock server with a `master` realm, whose administrator is `admin` with password `admin`.
///
/// It stops when its last clone, and its last [`FakeRealm`], are dropped.
///
/// ```
/// # use tower_keycloak::Validator;
/// # use tower_keycloak_testkit::*;
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let keycloak = FakeKeycloak::start().await;
/// let realm = keycloak.import(r#"{"realm": "acme", "enabled": true}"#)?;
///
/// // Before the validator exists: one that has fetched the keys rides out an outage.
/// keycloak.set_outage(Some(Outage::Down));
/// let validator = Validator::new(&realm.config().audience(["api"]))?;
/// assert_eq!(validator.validate(realm.sign(Token::user("alice"))).await.unwrap_err().status(), 503);
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct FakeKeycloak {
    server: Arc<Server>,
    url: String,
    _running: Arc<oneshot::Sender<()>>,
}

/// Realm JSON that the mock cannot read.
#[derive(Debug, thiserror::Error)]
#[error("the realm's JSON is not usable: {0}")]
pub struct ImportError(serde_json::Error);

impl FakeKeycloak {
    /// Starts on a free loopback port.
    ///
    /// # Panics
    ///
    /// If there is none.
    pub async fn start() -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))
            .await
            .expect("loopback has a free port");
        let url = format!(
            "http://{}",
            listener
                .local_addr()
                .expect("a bound socket has an address")
        );
        let server = Arc::<Server>::default();
        let (running, dropped) = oneshot::channel();
        let serve = axum::serve(listener, server.router()).with_graceful_shutdown({
            let server = server.clone();
            async move {
                let _ = dropped.await;
                // Ends the requests that hang.
                server.outage.send_replace(Some(Outage::Down));
            }
        });
        tokio::spawn(serve.into_future());

        let keycloak = Self {
            server,
            url,
            _running: Arc::new(running),
        };
        keycloak.import_stock(json!({
            "realm": "master", "enabled": true, "defaultSignatureAlgorithm": "EdDSA",
            "roles": {"realm": [{"name": "admin"}, {"name": "create-realm"}]},
            "clients": [{"clientId": "admin-cli", "publicClient": true, "directAccessGrantsEnabled": true}],
            "users": [{"username": "admin", "enabled": true, "realmRoles": ["admin"],
                       "credentials": [{"value": "admin"}]}],
        }));
        keycloak
    }

    /// Adds, or replaces, a realm from the JSON that Keycloak imports. It reads clients, client
    /// scopes, roles, groups, organizations, users, the user profile and the settings that it
    /// imitates. See [`FakeRealm::unimplemented`] for the rest.
    pub fn import(&self, realm_json: &str) -> Result<FakeRealm, ImportError> {
        let without_mark = realm_json.trim_start_matches('\u{feff}');
        let file: RealmFile = serde_json::from_str(without_mark).map_err(ImportError)?;
        let name = file.settings.realm.clone();
        self.server
            .realms()
            .insert(name.clone(), Realm::import(file, self.clock()));
        Ok(FakeRealm {
            keycloak: self.clone(),
            name,
        })
    }

    fn import_stock(&self, realm: serde_json::Value) -> FakeRealm {
        self.import(&realm.to_string())
            .expect("our own realms are valid")
    }

    /// The realm with this name, such as one that the admin API has created.
    pub fn realm(&self, name: &str) -> Option<FakeRealm> {
        self.server.realms().contains_key(name).then(|| FakeRealm {
            keycloak: self.clone(),
            name: name.into(),
        })
    }

    /// The server's address, as for `KEYCLOAK_URL`.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// The server's clock. [`FakeRealm::config`] shares it, so advancing it ages tokens everywhere.
    pub fn clock(&self) -> TestClock {
        self.server.clock.clone()
    }

    /// Starts an outage, or with `None` ends it.
    pub fn set_outage(&self, outage: Option<Outage>) {
        self.server.outage.send_replace(outage);
    }

    /// How many requests had a path that ends like this, such as `/certs` or `/introspect`.
    pub fn requests_to(&self, path_end: &str) -> usize {
        let requests = self.server.requests_by_path();
        requests
            .iter()
            .filter(|(path, _)| path.ends_with(path_end))
            .map(|(_, count)| count)
            .sum()
    }
}

impl fmt::Debug for FakeKeycloak {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("FakeKeycloak").field(&self.url).finish()
    }
}

/// One realm of a [`FakeKeycloak`]. Its methods panic once the realm has been deleted.
#[derive(Debug, Clone)]
pub struct FakeRealm {
    keycloak: FakeKeycloak,
    name: String,
}

impl FakeRealm {
    /// The confidential client of the realm that [`start`](Self::start) makes.
    pub const CLIENT_ID: &str = "api";
    /// That client's secret.
    pub const CLIENT_SECRET: &str = "api-secret";

    /// Starts a server with the realm `test`, which has one client and no users. The client's
    /// service account may administer the realm, and users that it creates can log in by password.
    /// Organizations and token exchange are on, and [e-mails](Self::emails) are kept.
    pub async fn start() -> Self {
        FakeKeycloak::start().await.import_stock(json!({
            "realm": "test", "enabled": true, "eventsEnabled": true, "adminEventsEnabled": true,
            "organizationsEnabled": true, "smtpServer": {"host": "localhost"},
            "users": [{
                "username": format!("service-account-{}", Self::CLIENT_ID), "enabled": true,
                "serviceAccountClientId": Self::CLIENT_ID,
                "clientRoles": {"realm-management": ["manage-users", "manage-clients", "manage-realm", "view-events"]},
            }],
            "clients": [{
                "clientId": Self::CLIENT_ID, "secret": Self::CLIENT_SECRET, "serviceAccountsEnabled": true,
                "directAccessGrantsEnabled": true, "attributes": {"standard.token.exchange.enabled": "true"},
                "protocolMappers": [{"name": "audience", "protocolMapper": "oidc-audience-mapper",
                                     "config": {"included.client.audience": Self::CLIENT_ID}}],
            }],
        }))
    }

    /// The server, for outages, its clock and more realms.
    pub fn keycloak(&self) -> &FakeKeycloak {
        &self.keycloak
    }

    /// The realm's issuer.
    pub fn issuer(&self) -> String {
        self.with(|realm| realm.issuer(self.keycloak.url()))
    }

    /// Settings for this realm, as its first confidential client, on the server's clock.
    pub fn config(&self) -> Config {
        let config = Config::new(self.issuer()).clock(self.keycloak.clock());
        self.with(
            |realm| match realm.clients.iter().find(|client| client.secret.is_some()) {
                Some(client) => config
                    .client_id(&client.client_id)
                    .client_secret(client.secret.clone().unwrap_or_default()),
                None => config,
            },
        )
    }

    /// Signs a token with the realm's current key. Introspection calls it active until it expires.
    pub fn sign(&self, token: Token) -> String {
        let key = self.with(|realm| realm.signing_key());
        token.sign(&key, &self.issuer(), &self.keycloak.server.clock)
    }

    /// Signs with a new key from now on. The old keys stay published.
    pub fn rotate_key(&self, algorithm: Algorithm) {
        self.with(|realm| realm.keys.push(Arc::new(SigningKey::new(algorithm))));
    }

    /// Signs with another realm's keys from now on, which spares making more.
    #[doc(hidden)]
    pub fn share_keys_of(&self, other: &Self) {
        let keys = other.with(|realm| realm.keys.clone());
        self.with(|realm| realm.keys = keys);
    }

    /// Stops publishing every key but the current one.
    pub fn remove_old_keys(&self) {
        self.with(|realm| realm.keys = vec![realm.signing_key()]);
    }

    /// The action e-mails and invitations so far, from the oldest. As with Keycloak, sending one
    /// fails in a realm with no `smtpServer`.
    pub fn emails(&self) -> Vec<SentEmail> {
        self.with(|realm| realm.emails.clone())
    }

    /// Does what the recipient would do with an e-mail's link, and gives their user id. They choose
    /// `password` if they are asked for one.
    ///
    /// The link of an action e-mail verifies the address. That of an invitation makes a user a
    /// member, and registers anyone else as a managed member whose user name is their address.
    pub fn follow_link(&self, email: &SentEmail, password: &str) -> Result<String, LinkError> {
        self.with(|realm| realm.follow_link(email, password))
    }

    /// What this realm has gone on without, such as a kind of mapper or brute-force detection. Each
    /// line was also printed to standard error. A call that the mock lacks fails instead.
    pub fn unimplemented(&self) -> Vec<String> {
        self.with(|realm| realm.gaps.all())
    }

    pub(crate) fn with<T>(&self, work: impl FnOnce(&mut Realm) -> T) -> T {
        let mut realms = self.keycloak.server.realms();
        work(
            realms
                .get_mut(&self.name)
                .expect("the realm has not been deleted"),
        )
    }
}
