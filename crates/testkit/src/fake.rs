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

/// A mock Keycloak server that runs inside the test's process.
///
/// It starts with a `master` realm, whose administrator is `admin` with the password `admin`. Use
/// it to import realms of your own, or to simulate outages. If one ready-made realm is enough, use
/// [`FakeRealm::start`].
///
/// The server stops when its last clone and its last [`FakeRealm`] have been dropped.
///
/// ```
/// use tower_keycloak::Validator;
/// use tower_keycloak_testkit::{FakeKeycloak, Outage, Token};
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let keycloak = FakeKeycloak::start().await;
/// let realm = keycloak.import(r#"{"realm": "acme", "enabled": true}"#)?;
///
/// // Start the outage first, since a validator that already has the JWKS keeps working.
/// keycloak.set_outage(Some(Outage::Down));
/// let validator = Validator::new(&realm.config().audience(["api"]))?;
/// assert_eq!(validator.validate(realm.sign(Token::user("alice"))).await.unwrap_err().status(), 503);
/// # Ok(()) }
/// ```
#[doc(alias = "mock", alias = "MockKeycloak", alias = "test server")]
#[derive(Clone)]
pub struct FakeKeycloak {
    server: Arc<Server>,
    url: String,
    _running: Arc<oneshot::Sender<()>>,
}

/// The error for realm JSON that the mock cannot read.
#[derive(Debug, thiserror::Error)]
#[error("the realm's JSON is not usable: {0}")]
pub struct ImportError(serde_json::Error);

impl FakeKeycloak {
    /// Starts the server on a free loopback port, on the current tokio runtime.
    ///
    /// # Panics
    ///
    /// Panics if no port is free.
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

    /// Adds a realm from JSON in Keycloak's import format, replacing any realm of the same name.
    ///
    /// The mock reads clients, client scopes, roles, groups, organizations, users, the user
    /// profile, and the settings that it imitates. [`FakeRealm::unimplemented`] reports features
    /// that it lacks.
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

    /// Returns the realm with this name, such as one that was created through the admin API.
    pub fn realm(&self, name: &str) -> Option<FakeRealm> {
        self.server.realms().contains_key(name).then(|| FakeRealm {
            keycloak: self.clone(),
            name: name.into(),
        })
    }

    /// Returns the server's base URL, which is the value for `KEYCLOAK_URL`.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// Returns the server's clock. [`FakeRealm::config`] uses the same clock, so advancing it ages
    /// tokens for both the mock and your service.
    pub fn clock(&self) -> TestClock {
        self.server.clock.clone()
    }

    /// Starts a simulated outage, or ends it if given `None`.
    pub fn set_outage(&self, outage: Option<Outage>) {
        self.server.outage.send_replace(outage);
    }

    /// Returns how many requests so far had a path with this ending, such as `/certs` or
    /// `/introspect`.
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

/// One realm of a mock Keycloak, which signs test tokens and provides a matching [`Config`].
///
/// Most tests begin with [`FakeRealm::start`]. The methods panic if the realm has been deleted.
#[doc(alias = "mock", alias = "MockRealm")]
#[derive(Debug, Clone)]
pub struct FakeRealm {
    keycloak: FakeKeycloak,
    name: String,
}

impl FakeRealm {
    /// The client id of the confidential client in the realm that [`start`](Self::start) creates.
    pub const CLIENT_ID: &str = "api";
    /// The secret of the client [`CLIENT_ID`](Self::CLIENT_ID).
    pub const CLIENT_SECRET: &str = "api-secret";

    /// Starts a mock server with a realm named `test`, which has one client and no users.
    ///
    /// The client's service account may administer the realm, and users that it creates can log in
    /// with a password. Organizations and token exchange are on, and [e-mails](Self::emails) are
    /// recorded.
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

    /// Returns the realm's server, for simulating outages, moving its clock or adding realms.
    pub fn keycloak(&self) -> &FakeKeycloak {
        &self.keycloak
    }

    /// Returns the realm's issuer URL.
    pub fn issuer(&self) -> String {
        self.with(|realm| realm.issuer(self.keycloak.url()))
    }

    /// Returns a configuration for this realm. It uses the realm's first confidential client, if
    /// there is one, and the server's clock.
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

    /// Signs a token with the realm's current key, and returns the JWT. Introspection reports it as
    /// active until it expires.
    pub fn sign(&self, token: Token) -> String {
        let key = self.with(|realm| realm.signing_key());
        token.sign(&key, &self.issuer(), &self.keycloak.server.clock)
    }

    /// Rotates to a new signing key with this algorithm. The old keys stay in the JWKS.
    pub fn rotate_key(&self, algorithm: Algorithm) {
        self.with(|realm| realm.keys.push(Arc::new(SigningKey::new(algorithm))));
    }

    /// Signs with another realm's keys from now on, which spares making more.
    #[doc(hidden)]
    pub fn share_keys_of(&self, other: &Self) {
        let keys = other.with(|realm| realm.keys.clone());
        self.with(|realm| realm.keys = keys);
    }

    /// Removes all but the current signing key from the JWKS.
    pub fn remove_old_keys(&self) {
        self.with(|realm| realm.keys = vec![realm.signing_key()]);
    }

    /// Returns the action e-mails and invitations so far, oldest first. As in Keycloak, sending one
    /// fails in a realm with no `smtpServer`.
    pub fn emails(&self) -> Vec<SentEmail> {
        self.with(|realm| realm.emails.clone())
    }

    /// Follows an e-mail's link as its recipient would, and returns their user id. If they are
    /// asked to choose a password, they choose `password`.
    ///
    /// The link of an action e-mail also verifies the e-mail address. The link of an invitation
    /// makes an existing user a member. It registers anyone else as a managed member, with their
    /// e-mail address as their user name.
    pub fn follow_link(&self, email: &SentEmail, password: &str) -> Result<String, LinkError> {
        self.with(|realm| realm.follow_link(email, password))
    }

    /// Returns the features that this realm has used but the mock ignores, such as a type of mapper
    /// or brute-force detection. Each was also printed to standard error.
    ///
    /// A call to an endpoint that the mock lacks is not listed here, because it fails.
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
