mod cache;
mod confirm;
mod hidden_claims;
mod introspect;
mod optional;
mod other_tokens;
mod remote;
mod rules;
mod signed;
mod tenants;

use std::fmt;
use std::sync::{Arc, Mutex, Weak};

use async_trait::async_trait;

pub use introspect::check_client;
pub use other_tokens::{TokenKind, is_signed_like_id_tokens, realm_of, verified_claims};

pub use tenants::{TenantResolver, Tenants};

use self::cache::Caches;
use self::introspect::Introspector;
use self::remote::Remote;
use self::rules::Rules;
use self::signed::Signed;
use crate::jose::Jws;
use crate::keys::Keys;
use crate::principal::{Revalidate, SealKey, SealedToken};
use crate::realm::Realm;
use crate::{Algorithm, Config, ConfigError, Credential, Principal, Refusal, Validation, Verifier};

/// Validates the access tokens of one realm. Clones share their keys and their cache.
///
/// ```
/// # use tower_keycloak_core::{Cause, Validator};
/// # use tower_keycloak_testkit::Token;
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let realm = tower_keycloak_testkit::FakeRealm::start().await;
/// # let config = realm.config();
/// # let token = realm.sign(Token::user("alice"));
/// let validator = Validator::new(&config)?;
///
/// assert_eq!(validator.validate(token).await?.subject(), "alice");
/// assert_eq!(validator.validate("junk").await.unwrap_err().cause(), Cause::Malformed);
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Validator {
    shared: Arc<Shared>,
    mode: Mode,
}

/// What every mode works with.
struct Shared {
    realm: Realm,
    rules: Rules,
    keys: Keys,
    caches: Arc<Caches>,
    /// Of the latest ID token for our client.
    id_token_algorithm: Mutex<Option<Algorithm>>,
}

#[derive(Clone)]
enum Mode {
    Signed(Arc<Signed>),
    Remote(Arc<Remote>),
}

impl Validator {
    /// Checks the settings, and waits for nothing: a service starts while Keycloak is down.
    ///
    /// A background task fetches the keys, and ends with the last clone. Outside a tokio runtime,
    /// it starts at first use.
    pub fn new(config: &Config) -> Result<Self, ConfigError> {
        Ok(Self::unstarted(config)?.started())
    }

    /// It calls Keycloak only once it is used.
    #[doc(hidden)]
    pub fn unstarted(config: &Config) -> Result<Self, ConfigError> {
        config.shared(|| {
            Self::with_caches(config, Arc::new(Caches::new(config.settings.cache_bytes)))
        })
    }

    fn started(self) -> Self {
        self.shared.keys.keep_refreshing();
        self
    }

    fn with_caches(config: &Config, caches: Arc<Caches>) -> Result<Self, ConfigError> {
        let realm = Realm::new(config)?;
        let rules = Rules::new(config, &realm)?;
        let keys = Keys::new(realm.clone(), config.settings.jwks_ttl);
        if let Some(list) = &rules.context.revocations {
            keys.follow(list);
        }
        let shared = Arc::new(Shared {
            realm,
            rules,
            keys,
            caches,
            id_token_algorithm: Mutex::default(),
        });
        let introspector = Introspector::new(config, shared.clone());
        let signed = |introspector| {
            Mode::Signed(Arc::new(Signed::new(config, shared.clone(), introspector)))
        };
        let mode = match config.settings.validation {
            Validation::Local => signed(introspector.ok()),
            Validation::Hybrid => signed(Some(introspector?)),
            Validation::Introspect => {
                Mode::Remote(Arc::new(Remote::new(config, shared.clone(), introspector?)))
            }
        };
        let _ = shared.rules.context.validator.set(match &mode {
            Mode::Signed(signed) => Arc::downgrade(signed) as Weak<dyn Revalidate>,
            Mode::Remote(remote) => Arc::downgrade(remote) as _,
        });
        Ok(Self { shared, mode })
    }

    /// Validates a bearer token.
    pub async fn validate(&self, token: impl AsRef<[u8]>) -> Result<Principal, Refusal> {
        self.verify(Credential::bearer(&token)).await
    }

    /// Whether the realm's keys have been fetched, for a readiness probe. It stays true through a
    /// later outage, so that Keycloak's failure does not take every replica out of service.
    ///
    /// It says nothing of the client secret or of revocation; `Keycloak::health` covers those too.
    pub fn is_ready(&self) -> bool {
        self.shared.keys.is_ready()
    }

    /// Why the latest fetch of the JWKS failed, if it did.
    #[doc(hidden)]
    pub fn key_failure(&self) -> Option<Refusal> {
        self.shared.keys.failure()
    }

    /// Waits, without a time limit, until [`is_ready`](Self::is_ready).
    pub async fn ready(&self) {
        self.shared.keys.ready().await;
    }
}

#[async_trait]
impl Verifier for Validator {
    async fn verify(&self, credential: Credential<'_>) -> Result<Principal, Refusal> {
        self.shared.realm.started().await?;
        let token = credential.expose_token();
        credential.held_by(match &self.mode {
            Mode::Signed(signed) => signed.validate(token).await?,
            Mode::Remote(remote) => remote.validate(token).await?,
        })
    }

    fn verify_now(&self, credential: Credential<'_>) -> Option<Result<Principal, Refusal>> {
        let Mode::Signed(signed) = &self.mode else {
            return None;
        };
        let result = signed.validate_now(credential.expose_token()).transpose()?;
        Some(result.and_then(|principal| credential.held_by(principal)))
    }
}

impl Shared {
    /// The token for [`Principal::ended`], which has a use for it only with a revocation list.
    fn sealed(&self, signed: &Arc<[u8]>, jws: &Jws<'_>, key: &SealKey) -> Option<SealedToken> {
        self.rules.context.revocations.as_ref()?;
        self.realm.has_secret().then_some(())?;
        SealedToken::new(signed.clone(), jws.encoded_signature, key)
    }
}

impl fmt::Debug for Validator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Validator")
            .field("issuer", &self.shared.realm.issuer.as_str())
            .finish_non_exhaustive()
    }
}
