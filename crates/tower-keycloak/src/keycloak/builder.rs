//! Collects wishes, in any order. `assemble` puts them together.

use std::fmt;

use http::request::Parts;

#[cfg(feature = "accounts")]
use crate::accounts::{Accounts, AccountsBuilder, UserStore};
use crate::dpop::Dpop;
#[cfg(feature = "login")]
use crate::login::BrowserLoginBuilder;
use crate::{AuthLayer, Config, Principal, Store};

type Edit<T> = Box<dyn FnOnce(T) -> T + Send>;
#[cfg(feature = "accounts")]
type MakeAccounts = Box<dyn FnOnce(&Config) -> Result<AccountsBuilder, crate::ConfigError> + Send>;

/// The parts of a [`Keycloak`](crate::Keycloak). The order of the calls does not matter.
#[must_use]
pub struct KeycloakBuilder {
    pub(super) config: Config,
    pub(super) store: Option<Store>,
    pub(super) dpop: Option<Dpop>,
    pub(super) has_tenants: bool,
    pub(super) auth_edits: Vec<Edit<AuthLayer>>,
    #[cfg(feature = "revocation")]
    pub(super) polls_events: bool,
    #[cfg(feature = "revocation")]
    pub(super) logout_clients: Option<Vec<String>>,
    #[cfg(feature = "login")]
    pub(super) login: Option<(String, Edit<BrowserLoginBuilder>)>,
    #[cfg(feature = "accounts")]
    pub(super) accounts: Option<MakeAccounts>,
    pub(super) uses_keycloak: bool,
}

impl KeycloakBuilder {
    pub(super) fn new(config: Config) -> Self {
        Self {
            config,
            store: None,
            dpop: None,
            has_tenants: false,
            auth_edits: Vec::new(),
            #[cfg(feature = "revocation")]
            polls_events: false,
            #[cfg(feature = "revocation")]
            logout_clients: None,
            #[cfg(feature = "login")]
            login: None,
            #[cfg(feature = "accounts")]
            accounts: None,
            uses_keycloak: true,
        }
    }

    /// Keeps sessions, revocations, used DPoP proofs and rate limits in a `Redis` or a `Database`,
    /// and not in memory. They then survive a restart, and replicas share them.
    pub fn store(mut self, store: impl Into<Store>) -> Self {
        self.store = Some(store.into());
        self
    }

    /// Ends access here when it ends in Keycloak: it polls the realm's events, and takes our own
    /// client's logout tokens at `POST /backchannel-logout`.
    ///
    /// It needs a client secret, the role `view-events`, and a realm that saves its events. For other
    /// limits than the default ones, give the `Config` a list of your own.
    #[cfg(feature = "revocation")]
    pub fn revocation(mut self) -> Self {
        self.polls_events = true;
        self
    }

    /// Takes the logout tokens of these clients too, such as a single-page application's. This
    /// needs no client secret, and alone it reports logouts and nothing else.
    #[cfg(feature = "revocation")]
    pub fn backchannel_logout(
        mut self,
        clients: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Self {
        let named = clients.into_iter().map(|id| id.as_ref().to_owned());
        self.logout_clients.get_or_insert_default().extend(named);
        self
    }

    /// Logs browsers in, with the routes under `/auth`. `public_url` is this application's URL as
    /// browsers see it, with any path. With the `revocation` feature, it takes our client's logout tokens too.
    #[cfg(feature = "login")]
    pub fn browser_login(self, public_url: &str) -> Self {
        self.browser_login_with(public_url, |login| login)
    }

    /// As [`browser_login`](Self::browser_login), with other settings than the default ones.
    #[cfg(feature = "login")]
    pub fn browser_login_with(
        mut self,
        public_url: &str,
        settings: impl FnOnce(BrowserLoginBuilder) -> BrowserLoginBuilder + Send + 'static,
    ) -> Self {
        let settings: Edit<_> = match self.login.take() {
            Some((_, earlier)) => Box::new(|login| settings(earlier(login))),
            None => Box::new(settings),
        };
        self.login = Some((public_url.into(), settings));
        self
    }

    /// Keeps the application's own user rows in `users`. The layer then takes their legacy tokens,
    /// and refuses a blocked or deleted account. `settings` is given this set-up's `Config`.
    #[cfg(feature = "accounts")]
    pub fn accounts(
        mut self,
        users: impl UserStore,
        settings: impl FnOnce(AccountsBuilder, &Config) -> Result<AccountsBuilder, crate::ConfigError>
        + Send
        + 'static,
    ) -> Self {
        self.accounts = Some(Box::new(|config| {
            settings(Accounts::builder(config, users), config)
        }));
        self
    }

    /// With `false`, nothing calls Keycloak, and [`accounts`](Self::accounts) logs users in by their
    /// legacy hashes and tokens alone.
    #[cfg(all(feature = "accounts", feature = "revocation"))]
    pub fn use_keycloak(mut self, uses: bool) -> Self {
        self.uses_keycloak = uses;
        self
    }

    /// Verifies tenants' tokens too, and lets their principals in where `admits` says so.
    pub fn tenants(
        mut self,
        admits: impl Fn(&Principal, &Parts) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.has_tenants = true;
        self.auth_layer(|auth| auth.admit_tenants(admits))
    }

    /// Takes DPoP-bound tokens, and notes their used proofs in the store if there is one.
    pub fn dpop(mut self, rules: Dpop) -> Self {
        self.dpop = Some(rules);
        self
    }

    /// Changes the middleware, for its `on_refusal` or its token sources. For DPoP, call
    /// [`dpop`](Self::dpop), which knows the store.
    pub fn auth_layer(
        mut self,
        edit: impl FnOnce(AuthLayer) -> AuthLayer + Send + 'static,
    ) -> Self {
        self.auth_edits.push(Box::new(edit));
        self
    }
}

impl fmt::Debug for KeycloakBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("KeycloakBuilder")
            .field("config", &self.config)
            .field("store", &self.store)
            .finish_non_exhaustive()
    }
}
