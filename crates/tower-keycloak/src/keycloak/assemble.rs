//! Builds the parts of a `Keycloak`, in the order in which they depend on each other.
//!
//! 1. The revocation list comes first, since every later part must see it.
//! 2. The service account and the background tasks are built from a `Config` that does not hold the
//!    tasks. Otherwise the tasks would keep themselves alive.
//! 3. The validator, and all that is built on it, get a `Config` that does hold them.

use std::sync::Arc;

use tower_keycloak_core::internal::Realm;

use super::background::{Client, Plan, Tasks};
use super::{Assembled, Keycloak, KeycloakBuilder};
use crate::oauth::{OAuthClient, ServiceAccount};
use crate::{AuthLayer, Config, ConfigError, Tenants, Validation, Validator};

#[cfg(feature = "revocation")]
const DEFAULT_TENANT_EVENT_BUDGET: u32 = 20;

/// The settings for reading tenants' events.
#[cfg(feature = "revocation")]
#[derive(Default)]
pub(super) struct TenantEvents {
    pub(super) client: Option<Config>,
    pub(super) budget: Option<u32>,
    /// The tenants write to it, and their poller reads it.
    roster: tokio::sync::watch::Sender<std::collections::HashMap<String, Arc<Config>>>,
}

impl KeycloakBuilder {
    /// Checks the settings, builds the parts and starts the background tasks.
    ///
    /// It does not wait for the network, so a service can start while Keycloak or its store is
    /// down. Outside a tokio runtime, the background tasks start at first use.
    ///
    /// # Errors
    ///
    /// Fails if a setting is missing or wrong, or if two of the chosen parts cannot work together.
    /// The error names the setting or the method.
    pub fn build(mut self) -> Result<Keycloak, ConfigError> {
        let mut config = self.config.clone();
        let realm = Realm::new(&config)?;
        let makes_list = self.needs_list() && realm.revocations.is_none();
        if makes_list {
            config = config.revocations(realm.new_revocation_list());
        }
        let config = config.sharing_parts();
        let realm = Realm::new(&config)?;
        self.check(&realm)?;

        let list = realm.revocations.clone();
        let tasks = Arc::new(Tasks::new(self.plan(&config, realm)?));
        let config = config.with_background(tasks.clone());
        if !self.uses_keycloak {
            tasks.wait_for_the_store();
        }

        let validator = Validator::unstarted(&config)?;
        let tenants = self.has_tenants.then(|| Tenants::new(&config));
        let tenants = tenants.transpose()?;
        #[cfg(feature = "revocation")]
        let tenants = tenants.map(|tenants| match self.polls_events {
            true => tenants.with_roster(self.tenant_events.roster.clone()),
            false => tenants,
        });
        let auth = match &tenants {
            Some(tenants) => AuthLayer::new(tenants.clone()),
            None => AuthLayer::new(validator.clone()),
        };
        #[cfg(feature = "accounts")]
        let (accounts, auth) = self.with_accounts(&config, auth, makes_list)?;
        let auth = self.edited(auth);

        let assembled = Assembled {
            #[cfg(feature = "revocation")]
            backchannel: self.backchannel(&validator)?,
            #[cfg(feature = "login")]
            login: self.login(&validator, &auth, &tasks, |login| {
                #[cfg(feature = "accounts")]
                let login = accounts
                    .iter()
                    .cloned()
                    .fold(login, |login, gate| login.gate(gate));
                login
            })?,
            #[cfg(feature = "accounts")]
            accounts,
            config,
            validator,
            auth,
            tasks,
            list,
            tenants,
            store: self.store,
            uses_keycloak: self.uses_keycloak,
            has_had_keys: false.into(),
        };
        let keycloak = Keycloak(Arc::new(assembled));
        // Asking for the first health report starts the tasks.
        keycloak.health();
        Ok(keycloak)
    }

    fn has_login(&self) -> bool {
        cfg_select! { feature = "login" => self.login.is_some(), _ => false }
    }

    fn polls_events(&self) -> bool {
        cfg_select! { feature = "revocation" => self.polls_events, _ => false }
    }

    fn takes_logout_tokens(&self) -> bool {
        cfg_select! {
            feature = "revocation" => {
                self.polls_events || self.logout_clients.is_some() || self.has_login()
            }
            _ => false,
        }
    }

    fn needs_list(&self) -> bool {
        self.takes_logout_tokens() || !self.uses_keycloak
    }

    fn check(&self, realm: &Realm) -> Result<(), ConfigError> {
        let has_accounts =
            cfg_select! { feature = "accounts" => self.accounts.is_some(), _ => false };
        let (setting, problem) = if self.polls_events() && !realm.has_secret() {
            (
                "KEYCLOAK_CLIENT_SECRET",
                "is missing; `revocation` needs it to read Keycloak's events. \
                 For logouts alone, call `backchannel_logout` in its place",
            )
        } else if self.store.is_some()
            && realm.revocations.is_some()
            && !cfg!(feature = "revocation")
        {
            (
                "KeycloakBuilder::store",
                "can keep the revocation list only with the cargo feature `revocation`; turn that on",
            )
        } else if !self.uses_keycloak && !has_accounts {
            (
                "KeycloakBuilder::use_keycloak",
                "is false, which needs `accounts` with legacy tokens",
            )
        } else if !self.uses_keycloak && (self.takes_logout_tokens() || self.has_tenants) {
            (
                "KeycloakBuilder::use_keycloak",
                "is false; leave out `revocation`, `backchannel_logout`, `browser_login` and \
                 `tenants`, which need Keycloak",
            )
        } else if self.has_login() && self.dpop.as_ref().is_some_and(|dpop| dpop.is_required()) {
            (
                "KeycloakBuilder::dpop",
                "is `required`, which refuses every browser session; put the required rules on an \
                 `auth_layer()` for the API's routes alone",
            )
        } else {
            self.warn_of_gaps(realm);
            return Ok(());
        };
        Err(ConfigError::new(setting, problem))
    }

    fn warn_of_gaps(&self, realm: &Realm) {
        let names_clients =
            cfg_select! { feature = "revocation" => self.logout_clients.is_some(), _ => false };
        if !self.uses_keycloak {
            self.warn_unless_durable("a logged-out refresh token");
        } else if names_clients && !self.polls_events() && realm.validation == Validation::Local {
            self.warn_unless_durable("a logged-out token");
        }
    }

    fn warn_unless_durable(&self, credential: &str) {
        if !(self.store.as_ref()).is_some_and(|store| store.backend().is_durable()) {
            tracing::warn!(
                "logouts are kept in memory alone, so {credential} works again after a restart, \
                 and on other replicas; give the builder a store that is on disk or in Redis"
            );
        }
    }

    fn plan(&self, config: &Config, realm: Realm) -> Result<Plan, ConfigError> {
        let introspects = realm.validation != Validation::Local;
        let client = match (ServiceAccount::new(config), OAuthClient::new(config)) {
            _ if !self.uses_keycloak => None,
            (Ok(account), _) => Some(Client::Confidential(realm.clone().into(), account)),
            (_, Ok(client)) if self.has_login() => Some(Client::Public(client)),
            _ => None,
        };
        Ok(Plan {
            #[cfg(feature = "revocation")]
            sources: self.sources(config, &realm)?,
            credentials_are_required: introspects || self.polls_events() || self.has_login(),
            store: self.store.clone(),
            patience: realm.transport.timeout(),
            client,
        })
    }

    #[cfg(feature = "revocation")]
    fn sources(
        &self,
        config: &Config,
        realm: &Realm,
    ) -> Result<Vec<super::background::Source>, ConfigError> {
        use super::background::{STORED, Source};
        use crate::revocation::{EventPoller, RevocationSharing};

        let mut sources = Vec::new();
        if let (Some(store), Some(list)) = (&self.store, &realm.revocations) {
            let sharing = RevocationSharing::new(store.clone(), list);
            sources.push(Source::new(STORED, true, || sharing.spawn()));
        }
        if self.polls_events {
            let poller =
                (self.store.iter().cloned()).fold(EventPoller::new(config)?, EventPoller::shared);
            // The other modes ask Keycloak about each token anyway.
            let is_required = realm.validation == Validation::Local;
            sources.push(Source::new("event poller", is_required, || poller.spawn()));
        }
        if let Some(poller) = self.tenant_poller(config)? {
            // It is not required, or one tenant's broken realm would keep every replica unready.
            sources.push(Source::new("tenant events", false, || poller.spawn()));
        }
        Ok(sources)
    }

    #[cfg(feature = "revocation")]
    fn tenant_poller(
        &self,
        config: &Config,
    ) -> Result<Option<tower_keycloak_revocation::TenantPoller>, ConfigError> {
        const BUDGET: &str = "KeycloakBuilder::tenant_event_budget";
        let TenantEvents {
            client,
            budget,
            roster,
        } = &self.tenant_events;
        if !(self.has_tenants && self.polls_events) {
            let unused = match (client, budget) {
                (None, None) => return Ok(None),
                (Some(_), _) => "KeycloakBuilder::tenant_event_client",
                (None, Some(_)) => BUDGET,
            };
            return Err(ConfigError::new(
                unused,
                "needs both `tenants` and `revocation`",
            ));
        }
        let budget = budget.unwrap_or(DEFAULT_TENANT_EVENT_BUDGET).try_into();
        let budget = budget.map_err(|_| ConfigError::new(BUDGET, "must be at least 1"))?;
        let (client, store) = (client.as_ref(), self.store.clone());
        tower_keycloak_revocation::TenantPoller::new(
            config,
            client,
            roster.subscribe(),
            budget,
            store,
        )
        .map(Some)
    }

    #[cfg(feature = "revocation")]
    fn backchannel(
        &self,
        validator: &Validator,
    ) -> Result<Option<crate::revocation::BackchannelLogout>, ConfigError> {
        let clients = self.logout_clients.iter().flatten();
        let endpoint =
            || Ok(crate::revocation::BackchannelLogout::new(validator)?.clients(clients));
        self.takes_logout_tokens().then(endpoint).transpose()
    }

    #[cfg(feature = "accounts")]
    fn with_accounts(
        &mut self,
        config: &Config,
        auth: AuthLayer,
        has_default_list: bool,
    ) -> Result<(Option<crate::accounts::Accounts>, AuthLayer), ConfigError> {
        let Some(make) = self.accounts.take() else {
            return Ok((None, auth));
        };
        let builder = make(config)?;
        if !builder.uses_keycloak() && self.uses_keycloak {
            let problem = "is false for the accounts alone; call `KeycloakBuilder::use_keycloak` in its place";
            return Err(ConfigError::new("AccountsBuilder::use_keycloak", problem));
        }
        if builder.has_legacy_tokens() && self.has_tenants {
            let problem = "cannot share a layer with legacy tokens; serve the tenants from an \
                           `AuthLayer::new(Tenants::new(keycloak.config())?)` of their own";
            return Err(ConfigError::new("KeycloakBuilder::tenants", problem));
        }
        if builder.has_legacy_tokens() && has_default_list {
            tracing::warn!(
                "legacy tokens that are over an hour old, or have no `iat`, will be refused; for \
                 older ones, give the `Config` a revocation list with a longer `max_token_lifetime`"
            );
        }
        let accounts = builder.use_keycloak(self.uses_keycloak).build()?;
        let auth = match self.has_tenants {
            true => auth,
            false => AuthLayer::new(accounts.clone()),
        };
        Ok((Some(accounts), auth))
    }

    fn edited(&mut self, mut auth: AuthLayer) -> AuthLayer {
        if let Some(dpop) = self.dpop.take() {
            auth = auth.dpop(
                self.store
                    .iter()
                    .cloned()
                    .fold(dpop, |dpop, store| dpop.replay_store(store)),
            );
        }
        (self.auth_edits.drain(..)).fold(auth, |auth, edit| edit(auth))
    }

    #[cfg(feature = "login")]
    fn login(
        &mut self,
        validator: &Validator,
        auth: &AuthLayer,
        tasks: &Tasks,
        with_gates: impl FnOnce(crate::login::BrowserLoginBuilder) -> crate::login::BrowserLoginBuilder,
    ) -> Result<Option<crate::login::BrowserLogin>, ConfigError> {
        let Some((public_url, settings)) = self.login.take() else {
            return Ok(None);
        };
        let mut builder =
            crate::login::BrowserLogin::builder(validator, &public_url).auth_layer(auth.clone());
        if let Some(store) = &self.store {
            builder = builder.store(store.clone());
        }
        let builder = settings(with_gates(builder));
        if builder.keeps_sessions_in_cookies() {
            self.warn_unless_durable("a copied session cookie");
            tasks.wait_for_the_store();
        }
        builder.build().map(Some)
    }
}
