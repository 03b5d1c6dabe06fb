//! One value that owns the parts of a set-up.

mod assemble;
mod background;
mod builder;
mod health;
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
pub use routes::KeycloakLayer;

use self::background::Tasks;
use crate::oauth::{OAuthClient, ServiceAccount};
use crate::revocation::RevocationList;
use crate::{AuthLayer, Config, ConfigError, Store, Tenants, Validator};

/// A whole set-up for one realm: one validator, one revocation list, one service account and one
/// HTTP client, and the background tasks that serve them. Cheap to clone.
///
/// The tasks run for as long as this value, its layer, or anything made from its
/// [`config`](Self::config) lives.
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
    /// Starts from bearer tokens alone, with all state in memory.
    pub fn builder(config: Config) -> KeycloakBuilder {
        KeycloakBuilder::new(config)
    }

    /// The settings, for whatever else needs them. What is made from them shares this value's
    /// validator, revocation list, service account and HTTP client.
    pub fn config(&self) -> &Config {
        &self.0.config
    }

    /// The validator of the application's own realm.
    pub fn validator(&self) -> &Validator {
        &self.0.validator
    }

    /// The middleware for tokens alone, for hyper, tonic and routes that must take no session
    /// cookie. It does not look at accounts; put `Accounts::layer` inside it for that.
    pub fn auth_layer(&self) -> AuthLayer {
        self.0.auth.clone()
    }

    /// The client for grants and logouts. It needs a client id.
    pub fn oauth(&self) -> Result<OAuthClient, ConfigError> {
        OAuthClient::new(self.config())
    }

    /// This service's own access token. It needs a client secret.
    pub fn service_account(&self) -> Result<ServiceAccount, ConfigError> {
        ServiceAccount::new(self.config())
    }

    /// The admin client, as the service account.
    #[cfg(feature = "admin")]
    pub fn admin(&self) -> Result<crate::admin::AdminClient, ConfigError> {
        crate::admin::AdminClient::new(self.config())
    }

    /// The revocation list, for revocations of your own.
    pub fn revocations(&self) -> Result<&RevocationList, ConfigError> {
        given(self.0.list.as_ref(), "revocation")
    }

    /// The tenants, to which you add with `insert` or `follow`.
    pub fn tenants(&self) -> Result<&Tenants, ConfigError> {
        given(self.0.tenants.as_ref(), "tenants")
    }

    /// The application's user rows.
    #[cfg(feature = "accounts")]
    pub fn accounts(&self) -> Result<&crate::accounts::Accounts, ConfigError> {
        given(self.0.accounts.as_ref(), "accounts")
    }

    /// A rate limit that allows everything so far, and counts in the store if there is one. Limits
    /// with one name count together.
    #[cfg(feature = "login")]
    pub fn rate_limit(&self, name: &str) -> crate::login::RateLimit {
        let limit = crate::login::RateLimit::new();
        match &self.0.store {
            Some(store) => limit.shared(store.clone(), name),
            None => limit,
        }
    }

    /// How each part is doing. It reports the latest checks, and waits for nothing.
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
