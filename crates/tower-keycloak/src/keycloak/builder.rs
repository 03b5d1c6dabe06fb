//! Collects the builder's options, in any order. `assemble` builds the parts from them.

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

/// Chooses the parts of a [`Keycloak`](crate::Keycloak). The order of the calls does not matter.
///
/// Start with [`Keycloak::builder`](crate::Keycloak::builder), and finish with
/// [`build`](Self::build).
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
    #[cfg(feature = "revocation")]
    pub(super) tenant_events: super::assemble::TenantEvents,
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
            #[cfg(feature = "revocation")]
            tenant_events: Default::default(),
            #[cfg(feature = "login")]
            login: None,
            #[cfg(feature = "accounts")]
            accounts: None,
            uses_keycloak: true,
        }
    }

    /// Keeps sessions, revocations, used DPoP proofs and rate limits in a `Redis` or a `Database`,
    /// so that they survive a restart and replicas share them.
    ///
    /// By default they are kept in memory, which needs no other server. `Redis` requires the
    /// `redis-store` feature, and `Database` the `postgres` or `sqlite` feature.
    pub fn store(mut self, store: impl Into<Store>) -> Self {
        self.store = Some(store.into());
        self
    }

    /// Refuses a token once its user has logged out, been disabled or lost access in Keycloak,
    /// without waiting for the token to expire.
    ///
    /// A background task polls the realm's events, and the router accepts back-channel logout
    /// tokens for this service's own client at `POST /backchannel-logout`. The client needs a
    /// secret, its service account needs the role `view-events`, and the realm must save its
    /// events. To change the limits of the revocation list, pass your own to
    /// [`Config::revocations`].
    ///
    /// With [`tenants`](Self::tenants), it also polls the realm of each tenant that validates
    /// locally. See [`tenant_event_client`](Self::tenant_event_client) for the credentials, and
    /// [`tenant_event_budget`](Self::tenant_event_budget) for the delay.
    ///
    /// Requires the `revocation` feature.
    #[cfg(feature = "revocation")]
    pub fn revocation(mut self) -> Self {
        self.polls_events = true;
        self
    }

    /// Also accepts back-channel logout tokens for these clients, such as a single-page
    /// application's.
    ///
    /// This needs no client secret. Without [`revocation`](Self::revocation) it notices logouts
    /// only, and not a disabled user or a removed role.
    ///
    /// Requires the `revocation` feature.
    #[cfg(feature = "revocation")]
    pub fn backchannel_logout(
        mut self,
        clients: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Self {
        let named = clients.into_iter().map(|id| id.as_ref().to_owned());
        self.logout_clients.get_or_insert_default().extend(named);
        self
    }

    /// Adds browser login: the OpenID Connect authorization code flow with a session cookie, and
    /// its routes under `/auth`.
    ///
    /// `public_url` is this application's URL as browsers see it, including any path prefix. With
    /// the `revocation` feature, the router also accepts back-channel logout tokens for this
    /// service's own client.
    ///
    /// Requires the `login` feature.
    #[doc(alias = "SSO", alias = "BFF", alias = "backend for frontend")]
    #[cfg(feature = "login")]
    pub fn browser_login(self, public_url: &str) -> Self {
        self.browser_login_with(public_url, |login| login)
    }

    /// Adds browser login like [`browser_login`](Self::browser_login), and lets `settings` change
    /// its defaults.
    ///
    /// Requires the `login` feature.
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

    /// Keeps the application's own user records in `users`.
    ///
    /// The middleware then refuses a blocked or deleted account, and accepts the application's
    /// legacy tokens if `settings` sets them up. `settings` receives the same `Config` as the other
    /// parts.
    ///
    /// Requires the `accounts` feature.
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

    /// Turns Keycloak off if `uses` is `false`, as before a migration. Nothing then calls Keycloak,
    /// and [`accounts`](Self::accounts) authenticates users by their legacy password hashes and
    /// tokens alone.
    ///
    /// Requires the `accounts` and `revocation` features.
    #[cfg(all(feature = "accounts", feature = "revocation"))]
    pub fn use_keycloak(mut self, uses: bool) -> Self {
        self.uses_keycloak = uses;
        self
    }

    /// Also validates tokens from tenants' realms. A tenant's request passes if `admits` returns
    /// `true`, and otherwise gets 403.
    ///
    /// Add the tenants afterwards, through [`Keycloak::tenants`](crate::Keycloak::tenants).
    pub fn tenants(
        mut self,
        admits: impl Fn(&Principal, &Parts) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.has_tenants = true;
        self.auth_layer(|auth| auth.admit_tenants(admits))
    }

    /// Sets the client of the realm `master` that reads the events of all tenants on its server,
    /// for [`revocation`](Self::revocation) with [`tenants`](Self::tenants).
    ///
    /// Its service account needs the roles `view-events` and `view-users` of each tenant's realm,
    /// which it has in the realms that it created. Without this client, each tenant's `Config` needs
    /// a client of its own realm with those roles. [`build`](Self::build) fails if `master` is
    /// another realm's `Config`, or has no client secret.
    ///
    /// Requires the `revocation` feature.
    ///
    /// ```no_run
    /// use tower_keycloak::{Config, ConfigError, Keycloak};
    ///
    /// fn start(config: Config, secret: String) -> Result<Keycloak, ConfigError> {
    ///     let master = config.for_realm("master")?.client_id("provisioner").client_secret(secret);
    ///     Keycloak::builder(config)
    ///         .tenants(|_, request| request.uri.path().starts_with("/workspace/"))
    ///         .revocation()
    ///         .tenant_event_client(master)
    ///         .tenant_event_budget(100)
    ///         .build()
    /// }
    /// ```
    #[cfg(feature = "revocation")]
    pub fn tenant_event_client(mut self, master: Config) -> Self {
        self.tenant_events.client = Some(master);
        self
    }

    /// Sets how many calls a second may read tenants' events, tokens and look-ups included. The
    /// default is 20, since each call is a query in Keycloak's database.
    ///
    /// Tenants take turns, and an idle turn is two calls. So a revocation takes up to about
    /// `2 × tenants / budget` seconds to count: 100 seconds for 1,000 tenants by default. Replicas
    /// with one [`store`](Self::store) share the budget, because one of them polls for all.
    /// [`build`](Self::build) fails if it is zero.
    ///
    /// Requires the `revocation` feature.
    #[cfg(feature = "revocation")]
    #[doc(alias = "rate_limit")]
    pub fn tenant_event_budget(mut self, calls_per_second: u32) -> Self {
        self.tenant_events.budget = Some(calls_per_second);
        self
    }

    /// Accepts DPoP-bound tokens. Used proofs are recorded in the [`store`](Self::store) if there
    /// is one, so that a proof cannot be replayed at another replica.
    pub fn dpop(mut self, rules: Dpop) -> Self {
        self.dpop = Some(rules);
        self
    }

    /// Customises the [`AuthLayer`], for example with [`on_refusal`](AuthLayer::on_refusal) or
    /// [`source`](AuthLayer::source).
    ///
    /// For DPoP, call [`dpop`](Self::dpop) instead, which connects it to the store.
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
