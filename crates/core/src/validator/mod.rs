mod cache;
mod confirm;
mod hidden_claims;
mod introspect;
mod optional;
mod other_tokens;
mod remote;
mod rules;
mod shards;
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

/// Validates the JWT access tokens of one realm, and turns each into a [`Principal`]. Pass it to
/// `AuthLayer::new`, or call [`validate`](Self::validate) yourself.
///
/// It checks the issuer, the audience, the token type and the times. Depending on the
/// [`Validation`] mode, it verifies the signature against the realm's JWKS, introspects the token,
/// or does both. Clones share the JWKS and the cache of verified tokens.
///
/// ```
/// use tower_keycloak::{Cause, Validator};
/// # use tower_keycloak_testkit::Token;
///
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
#[doc(
    alias = "JWT",
    alias = "JWKS",
    alias = "decoder",
    alias = "introspection"
)]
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
    /// Creates a validator. It does not wait for the network, so a service can start while Keycloak
    /// is down.
    ///
    /// A background task fetches and refreshes the JWKS, and stops when the last clone is dropped.
    /// Outside a tokio runtime, the task starts at first use.
    ///
    /// # Errors
    ///
    /// Fails if a setting is invalid, if there is no audience, or if the mode needs client
    /// credentials that are missing.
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

    /// Validates an access token, given without the `Bearer ` prefix, and returns its principal.
    ///
    /// # Errors
    ///
    /// The refusal is a 401 if the token is invalid, and a 503 if it could not be checked. A
    /// DPoP-bound token is refused here, since it comes without its proof.
    #[doc(alias = "decode", alias = "verify")]
    pub async fn validate(&self, token: impl AsRef<[u8]>) -> Result<Principal, Refusal> {
        self.verify(Credential::bearer(&token)).await
    }

    /// Returns whether the realm's JWKS has been fetched, for a readiness probe. It stays true
    /// through a later outage, so that Keycloak's failure does not take every replica out of
    /// service.
    ///
    /// It does not cover the client's credentials or revocation. `Keycloak::health` reports those
    /// too.
    pub fn is_ready(&self) -> bool {
        self.shared.keys.is_ready()
    }

    /// Why the latest fetch of the JWKS failed, if it did.
    #[doc(hidden)]
    pub fn key_failure(&self) -> Option<Refusal> {
        self.shared.keys.failure()
    }

    /// Waits until [`is_ready`](Self::is_ready) is true. There is no time limit, so wrap it in a
    /// timeout if you need one.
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
    /// Seals the token for [`Principal::ended`], which needs it only with a revocation list and
    /// client credentials.
    fn sealed(&self, jws: &Jws<'_>, key: &SealKey) -> Option<SealedToken> {
        self.rules.context.revocations.as_ref()?;
        self.realm.has_secret().then_some(())?;
        SealedToken::new(jws, key)
    }
}

impl fmt::Debug for Validator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Validator")
            .field("issuer", &self.shared.realm.issuer.as_str())
            .finish_non_exhaustive()
    }
}
