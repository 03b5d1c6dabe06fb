mod cache;
mod introspect;
mod local;
mod rules;

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;

use self::introspect::Introspector;
use self::local::Local;
use self::rules::Rules;
use crate::jose::Jws;
use crate::keys::Keys;
use crate::realm::Realm;
use crate::{Config, ConfigError, Credential, Principal, Refusal, Validation, Verifier};

/// Validates the access tokens of one realm. Clones share their keys and their cache.
///
/// ```
/// # use tower_keycloak_core::{Cause, Config, Validator};
/// # tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
/// # let issuer = "http://127.0.0.1:1/realms/acme";
/// let validator = Validator::new(&Config::new(issuer).audience(["orders-api"]))?;
///
/// let refusal = validator.validate("not a token").await.unwrap_err();
/// assert_eq!(refusal.cause(), Cause::Malformed);
/// # Ok::<(), tower_keycloak_core::ConfigError>(()) }).unwrap();
/// ```
#[derive(Clone)]
pub struct Validator(Arc<Inner>);

struct Inner {
    parts: Parts,
    mode: Mode,
}

/// What every mode works with.
struct Parts {
    realm: Realm,
    rules: Rules,
    keys: Keys,
}

enum Mode {
    Local(Local),
    Introspect(Introspector),
}

impl Validator {
    /// Checks the settings, and waits for nothing: a service starts while Keycloak is down.
    ///
    /// A background task fetches the keys, and ends with the last clone. Outside a tokio runtime,
    /// it starts at first use.
    pub fn new(config: &Config) -> Result<Self, ConfigError> {
        let realm = config.realm()?;
        let rules = Rules::new(config, &realm)?;
        let mode = match config.validation {
            Validation::Local => Mode::Local(Local::new(config.cache_bytes)),
            Validation::Introspect => Mode::Introspect(Introspector::new(config, &realm)?),
        };
        let keys = Keys::new(realm.clone(), config.jwks_ttl);
        let parts = Parts { realm, rules, keys };
        Ok(Self(Arc::new(Inner { parts, mode })))
    }

    /// Validates a bearer token.
    pub async fn validate(&self, token: impl AsRef<[u8]>) -> Result<Principal, Refusal> {
        let (Inner { parts, mode }, token) = (&*self.0, token.as_ref());
        match mode {
            Mode::Local(local) => local.validate(parts, &Jws::split(token)?).await,
            Mode::Introspect(introspector) => introspector.validate(parts, token).await,
        }
    }

    /// Whether the realm's keys have been fetched, for a readiness probe. It stays true through a
    /// later outage, so that Keycloak's failure does not take every replica out of service.
    pub fn is_ready(&self) -> bool {
        self.0.parts.keys.is_ready()
    }

    /// Waits, without a time limit, until [`is_ready`](Self::is_ready).
    pub async fn ready(&self) {
        self.0.parts.keys.ready().await;
    }

    fn validate_now(&self, token: &[u8]) -> Result<Option<Principal>, Refusal> {
        match &self.0.mode {
            Mode::Local(local) => local.validate_now(&self.0.parts, &Jws::split(token)?),
            Mode::Introspect(_) => Ok(None),
        }
    }
}

#[async_trait]
impl Verifier for Validator {
    async fn verify(&self, credential: Credential<'_>) -> Result<Principal, Refusal> {
        self.validate(credential.expose_token()).await
    }

    fn verify_now(&self, credential: Credential<'_>) -> Option<Result<Principal, Refusal>> {
        self.validate_now(credential.expose_token()).transpose()
    }
}

impl fmt::Debug for Validator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Validator")
            .field("issuer", &self.0.parts.realm.issuer.as_str())
            .finish_non_exhaustive()
    }
}
