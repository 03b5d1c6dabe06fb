//! One value that owns the parts of a set-up.

mod assemble;
mod background;
mod builder;
mod health;
#[cfg(feature = "axum")]
mod layer;
#[cfg(feature = "accounts")]
mod open_accounts;
#[cfg(feature = "axum")]
mod routes;

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

pub use builder::KeycloakBuilder;
pub use health::{Health, HealthState, PartHealth, PartState};
#[cfg(feature = "axum")]
pub use layer::{KeycloakLayer, KeycloakService};

use self::background::Tasks;
use crate::oauth::{OAuthClient, ServiceAccount};
use crate::revocation::RevocationList;
use crate::{AuthLayer, Config, ConfigError, Store, Tenants, Validator};

/// The entry point for a production service: it builds the middleware, the routes and the clients
/// for one realm, and reports their health. It is cheap to clone.
///
/// All its parts share one validator, one revocation list, one service account and one HTTP client.
/// The background tasks that serve them run for as long as this value, its layer, or anything made
/// from its [`config`](Self::config) lives.
///
/// ```no_run
/// # #[cfg(feature = "axum")] mod example {
/// use axum::{Router, routing::get};
/// use tower_keycloak::{Config, ConfigError, Keycloak, Principal};
///
/// fn app() -> Result<Router, ConfigError> {
///     let keycloak = Keycloak::builder(Config::from_env()?).build()?;
///     Ok(Router::new()
///         .route("/me", get(async |user: Principal| user.subject().to_owned()))
///         .route_layer(keycloak.layer())
///         .merge(keycloak.router()))
/// }
/// # }
/// ```
#[doc(
    alias = "resource server",
    alias = "OIDC",
    alias = "OpenID Connect",
    alias = "KeycloakAuthInstance"
)]
#[derive(Clone)]
pub struct Keycloak(Arc<Assembled>);

struct Assembled {
    config: Config,
    validator: Validator,
    auth: AuthLayer,
    tasks: Arc<Tasks>,
    store: Option<Store>,
    list: Option<RevocationList>,
    tenants: Option<Tenants>,
    uses_keycloak: bool,
    has_had_keys: AtomicBool,
    #[cfg(feature = "accounts")]
    accounts: Option<crate::accounts::Accounts>,
    #[cfg(feature = "login")]
    login: Option<crate::login::BrowserLogin>,
    #[cfg(feature = "revocation")]
    backchannel: Option<crate::revocation::BackchannelLogout>,
}

impl Keycloak {
    /// Returns a builder. By default the result accepts bearer tokens only, and keeps all state in
    /// memory.
    pub fn builder(config: Config) -> KeycloakBuilder {
        KeycloakBuilder::new(config)
    }

    /// Returns the settings, for building other parts. Whatever you build from them shares this
    /// value's validator, revocation list, service account and HTTP client, as long as you change
    /// no setting.
    pub fn config(&self) -> &Config {
        &self.0.config
    }

    /// Returns the validator of the application's own realm.
    pub fn validator(&self) -> &Validator {
        &self.0.validator
    }

    /// Returns the middleware that accepts tokens only. Use it for hyper, for tonic, and for routes
    /// that must not accept a session cookie.
    ///
    /// It does not refuse blocked or deleted accounts; put `Accounts::layer` inside it for that.
    pub fn auth_layer(&self) -> AuthLayer {
        self.0.auth.clone()
    }

    /// Returns the OAuth 2.0 client, for grants and logouts. Fails if no client id is configured.
    pub fn oauth(&self) -> Result<OAuthClient, ConfigError> {
        OAuthClient::new(self.config())
    }

    /// Returns the service account, which supplies this service's own access token. Fails if the
    /// client has no secret or other credential.
    pub fn service_account(&self) -> Result<ServiceAccount, ConfigError> {
        ServiceAccount::new(self.config())
    }

    /// Returns a client for the admin REST API, which calls as the service account. Fails if the
    /// client has no secret or other credential.
    ///
    /// Requires the `admin` feature.
    #[cfg(feature = "admin")]
    pub fn admin(&self) -> Result<crate::admin::AdminClient, ConfigError> {
        crate::admin::AdminClient::new(self.config())
    }

    /// Returns the revocation list, to which you can add revocations of your own. Fails if neither
    /// the builder's options nor the `Config` turned revocation on.
    pub fn revocations(&self) -> Result<&RevocationList, ConfigError> {
        given(self.0.list.as_ref(), "revocation")
    }

    /// Returns the tenants, to which you add with [`Tenants::insert`] or [`Tenants::follow`]. Fails
    /// unless [`KeycloakBuilder::tenants`] was called.
    pub fn tenants(&self) -> Result<&Tenants, ConfigError> {
        given(self.0.tenants.as_ref(), "tenants")
    }

    /// Returns the application's user accounts. Fails unless [`KeycloakBuilder::accounts`] was
    /// called.
    ///
    /// Requires the `accounts` feature.
    #[cfg(feature = "accounts")]
    pub fn accounts(&self) -> Result<&crate::accounts::Accounts, ConfigError> {
        given(self.0.accounts.as_ref(), "accounts")
    }

    /// Returns a rate limit with no rules yet, so it allows everything until you add some. If there
    /// is a store, it counts attempts there, and limits with the same name share their counts.
    ///
    /// Requires the `login` feature.
    #[cfg(feature = "login")]
    pub fn rate_limit(&self, name: &str) -> crate::login::RateLimit {
        let limit = crate::login::RateLimit::new();
        match &self.0.store {
            Some(store) => limit.shared(store.clone(), name),
            None => limit,
        }
    }

    /// Returns the health of each part. It reports the latest background checks, so it makes no
    /// call and does not wait.
    pub fn health(&self) -> Health {
        let keys = (self.0.uses_keycloak)
            .then(|| PartHealth::of_keys(&self.0.validator, &self.0.has_had_keys));
        Health::of(keys.into_iter().chain(self.0.tasks.health()).collect())
    }
}

fn given<'a, T>(part: Option<&'a T>, method: &str) -> Result<&'a T, ConfigError> {
    part.ok_or_else(|| {
        let problem = "was not called, so this set-up has no such part";
        ConfigError::new(format!("KeycloakBuilder::{method}"), problem)
    })
}

impl fmt::Debug for Keycloak {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Keycloak")
            .field("config", &self.0.config)
            .field("store", &self.0.store)
            .finish_non_exhaustive()
    }
}
