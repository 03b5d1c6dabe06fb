use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use tower_keycloak_admin::{AdminClient, FeatureRoles};
use tower_keycloak_core::internal::{Realm, SharedCache};
use tower_keycloak_core::oauth::OAuthClient;
use tower_keycloak_core::{Config, ConfigError, Validation, Validator};
use uuid::Uuid;

use crate::accounts::{Keycloak, Shared};
use crate::legacy::{Hashes, Legacy};
use crate::locks::KeyedLocks;
use crate::{Accounts, FieldMap, LegacyTokens, UserStore};

const MAX_CACHED_ACCOUNTS: usize = 10_000;
const CHECKED_TOKENS_LIFETIME: Duration = Duration::from_secs(300);

/// Configures [`Accounts`]. Get one from [`Accounts::builder`].
#[must_use]
pub struct AccountsBuilder {
    config: Config,
    store: Box<dyn UserStore>,
    fields: FieldMap,
    feature_roles: Option<FeatureRoles>,
    provisions_just_in_time: bool,
    cache_lifetime: Duration,
    legacy_tokens: Option<LegacyTokens>,
    keeps_hashes: bool,
    uses_keycloak: bool,
}

impl Accounts {
    /// Returns a builder for accounts that are kept in `store`, and belong to the realm of
    /// `config`.
    ///
    /// Registration, sync and migration act as the service account, which needs `manage-users`.
    /// With no client secret, accounts are updated from the tokens' claims alone.
    pub fn builder(config: &Config, store: impl UserStore) -> AccountsBuilder {
        AccountsBuilder {
            config: config.clone(),
            store: Box::new(store),
            fields: FieldMap::default(),
            feature_roles: None,
            provisions_just_in_time: true,
            cache_lifetime: Duration::from_secs(5),
            legacy_tokens: None,
            keeps_hashes: false,
            uses_keycloak: true,
        }
    }
}

impl AccountsBuilder {
    /// Sets which fields are synced, and who may write them. The default is [`FieldMap::default`].
    pub fn fields(mut self, fields: FieldMap) -> Self {
        self.fields = fields;
        self
    }

    /// Gives each user the default feature roles once: at registration, at migration or at their
    /// first request.
    pub fn feature_roles(mut self, roles: FeatureRoles) -> Self {
        self.feature_roles = Some(roles);
        self
    }

    /// Sets whether a user with no account gets one at their first request, which is just-in-time
    /// provisioning. It is on by default. With `false`, such a request gets 403.
    #[doc(alias = "just_in_time", alias = "provisioning")]
    pub fn create_at_first_sight(mut self, create: bool) -> Self {
        self.provisions_just_in_time = create;
        self
    }

    /// Sets how long an account is cached, and so how long a block takes to reach other replicas.
    /// The default is 5 seconds, and a value over an hour counts as an hour.
    pub fn cache_lifetime(mut self, lifetime: Duration) -> Self {
        self.cache_lifetime = lifetime.min(Duration::from_secs(3600));
        self
    }

    /// Also accepts the application's old HS256 tokens. Once a user has moved, their legacy token
    /// is valid only while that user is enabled in Keycloak.
    pub fn legacy_tokens(mut self, tokens: LegacyTokens) -> Self {
        self.legacy_tokens = Some(tokens);
        self
    }

    /// Keeps a hash after its password has moved, so that the user can still log in after
    /// [`use_keycloak(false)`](Self::use_keycloak).
    ///
    /// The hash does not follow later changes: that switch brings back a password which the user
    /// may have replaced because it leaked.
    pub fn dangerous_keep_legacy_hashes(mut self, keep: bool) -> Self {
        self.keeps_hashes = keep;
        self
    }

    /// Sets whether Keycloak is used, as it is by default.
    ///
    /// With `false`, registration, login and validation use bcrypt hashes and legacy tokens alone,
    /// and nothing calls Keycloak. That needs [`legacy_tokens`](Self::legacy_tokens), and a
    /// revocation list to remember logouts.
    pub fn use_keycloak(mut self, uses: bool) -> Self {
        self.uses_keycloak = uses;
        self
    }

    #[doc(hidden)]
    pub fn uses_keycloak(&self) -> bool {
        self.uses_keycloak
    }

    #[doc(hidden)]
    pub fn has_legacy_tokens(&self) -> bool {
        self.legacy_tokens.is_some()
    }

    /// Builds the accounts, without a call to Keycloak or to the store.
    ///
    /// It fails if the `Config` is invalid, if the secret of the legacy tokens is empty, or if
    /// [`use_keycloak(false)`](Self::use_keycloak) lacks what it needs.
    pub fn build(self) -> Result<Accounts, ConfigError> {
        let realm = Realm::new(&self.config)?;
        if !self.uses_keycloak && (self.legacy_tokens.is_none() || realm.revocations.is_none()) {
            return Err(ConfigError::new(
                "use_keycloak",
                "is false, which needs `legacy_tokens` and, for logouts, Config::revocations",
            ));
        }
        if self.keeps_hashes {
            tracing::warn!("legacy password hashes are kept after their passwords have moved");
        }
        if self.uses_keycloak && self.legacy_tokens.is_some() && !realm.has_secret() {
            tracing::warn!(
                "with no client secret, a legacy token outlives a Keycloak user who is disabled or deleted"
            );
        }
        // A service that introspects every Keycloak token expects legacy tokens to be checked as
        // often.
        let users_lifetime = match realm.validation {
            Validation::Introspect => Duration::ZERO,
            _ => self.cache_lifetime,
        };
        let keycloak = || {
            Ok::<_, ConfigError>(Keycloak {
                validator: Validator::new(&self.config)?,
                client: OAuthClient::new(&self.config),
                admin: AdminClient::new(&self.config),
            })
        };
        Ok(Accounts(Arc::new(Shared {
            keycloak: self.uses_keycloak.then(keycloak).transpose()?,
            legacy: self
                .legacy_tokens
                .map(|tokens| Legacy::new(tokens, &self.config))
                .transpose()?,
            realm,
            store: self.store,
            fields: self.fields,
            feature_roles: self.feature_roles.filter(FeatureRoles::has_defaults),
            provisions_just_in_time: self.provisions_just_in_time,
            keeps_hashes: self.keeps_hashes,
            hashes: Hashes::default(),
            first_logins: KeyedLocks::default(),
            syncs: KeyedLocks::default(),
            replica: Uuid::new_v4().simple().to_string(),
            users: SharedCache::new(MAX_CACHED_ACCOUNTS, users_lifetime),
            checked_tokens: SharedCache::new(MAX_CACHED_ACCOUNTS, CHECKED_TOKENS_LIFETIME),
            writes: Default::default(),
            cache: SharedCache::new(MAX_CACHED_ACCOUNTS, self.cache_lifetime),
        })))
    }
}

impl fmt::Debug for AccountsBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AccountsBuilder")
            .field("config", &self.config)
            .finish_non_exhaustive()
    }
}
