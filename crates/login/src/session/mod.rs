//! Keeps sessions, and keeps their tokens fresh.

mod record;
mod stateless;
mod stored;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use axum::http::HeaderMap;
use tower_keycloak_core::internal::Realm;
use tower_keycloak_core::oauth::{GrantErrorKind, OAuthClient, Tokens};
use tower_keycloak_core::{ConfigError, Refusal};

pub(crate) use record::{Lifetimes, Record, milliseconds};

use self::stateless::Stateless;
use self::stored::Stored;
use crate::cookies::{CookieRules, SetCookie};
use crate::secret::Secret;
use crate::{MemorySessionStore, SessionStore};

type UsedLogins = Arc<dyn SessionStore>;

const MIN_KEY_LENGTH: usize = 32;

/// Where a [`BrowserLogin`](crate::BrowserLogin) keeps its sessions: in a store on the server, or
/// in encrypted cookies.
///
/// The default is a [`MemorySessionStore`], which suits a single process.
///
/// Requires the `login` feature.
///
/// ```
/// use tower_keycloak::Validator;
/// use tower_keycloak::login::{BrowserLogin, Sessions};
/// use tower_keycloak::revocation::RevocationList;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let realm = tower_keycloak_testkit::FakeRealm::start().await;
/// # let config = realm.config();
/// # let (new_key, old_key) = ("n".repeat(32), "o".repeat(32));
/// let validator = Validator::new(&config.revocations(RevocationList::new()))?;
/// let login = BrowserLogin::builder(&validator, "https://portal.example")
///     .sessions(Sessions::in_cookies([new_key, old_key]))
///     .build()?;
/// # Ok(()) }
/// ```
pub struct Sessions(Place);

enum Place {
    Store(Arc<dyn SessionStore>),
    Cookie(Vec<Secret>),
}

impl Sessions {
    /// Keeps sessions, encrypted, in a store such as `Redis` or `Database`.
    ///
    /// The cookie holds only a random id. Both the session's key in the store and its encryption
    /// key are derived from that id, so you have no key to manage.
    pub fn in_store(store: impl SessionStore) -> Self {
        Self(Place::Store(Arc::new(store)))
    }

    /// Keeps sessions in encrypted cookies, with no session state on the server.
    ///
    /// Each key is a random text of at least 32 characters, such as the output of `openssl rand
    /// -base64 32`. The first key encrypts, and all of them decrypt. To rotate, put a new key
    /// first, and drop the old one once the idle lifetime has passed.
    ///
    /// Cookie sessions have three requirements:
    ///
    /// - The realm must have *Revoke Refresh Token* off, because parallel requests may each use the
    ///   same refresh token.
    /// - The client must be confidential, because a public client's refresh tokens must rotate.
    /// - The configuration must have a revocation list. A logout cannot take back a copied cookie,
    ///   so it revokes the session's `sid` instead.
    #[doc(alias = "stateless")]
    pub fn in_cookies(keys: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        Self(Place::Cookie(
            keys.into_iter()
                .map(|key| Secret::configured(key.as_ref().trim()))
                .collect(),
        ))
    }

    pub(crate) fn are_in_cookies(&self) -> bool {
        matches!(self.0, Place::Cookie(_))
    }

    /// Returns the backend, and a store for the short-lived records of logins in progress.
    pub(crate) fn into_backend(
        self,
        context: Context,
    ) -> Result<(Box<dyn SessionBackend>, UsedLogins), ConfigError> {
        let wrong = |problem| Err(ConfigError::new("Sessions::in_cookies", problem));
        match self.0 {
            Place::Store(store) => Ok((
                Box::new(Stored {
                    context: Arc::new(context),
                    store: store.clone(),
                }),
                store,
            )),
            Place::Cookie(keys)
                if keys.is_empty()
                    || keys.iter().any(|key| key.expose().len() < MIN_KEY_LENGTH) =>
            {
                wrong("needs keys of at least 32 characters; `openssl rand -base64 32` makes one")
            }
            Place::Cookie(_) if context.realm.revocations.is_none() => {
                wrong("needs Config::revocations, for logouts")
            }
            // RFC 9700, section 2.2.2.
            Place::Cookie(_) if !context.realm.has_secret() => {
                wrong("needs a client secret, since a public client's refresh tokens must rotate")
            }
            Place::Cookie(keys) => match keys.iter().map(Secret::cipher).collect() {
                Ok(keys) => Ok((
                    Box::new(Stateless { context, keys }),
                    Arc::new(MemorySessionStore::default()),
                )),
                Err(_) => wrong("has a key from which no cipher could be made"),
            },
        }
    }
}

impl Default for Sessions {
    fn default() -> Self {
        Self::in_store(MemorySessionStore::default())
    }
}

impl fmt::Debug for Sessions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.0 {
            Place::Store(_) => "Sessions::in_store",
            Place::Cookie(_) => "Sessions::in_cookies",
        })
    }
}

/// One way of keeping sessions. Each method adds the cookies to set to `cookies`.
#[async_trait]
pub(crate) trait SessionBackend: Send + Sync {
    /// Returns the request's session unchanged, unless it has ended.
    async fn find(&self, request: &HeaderMap) -> Result<Option<Record>, Refusal>;

    /// Returns the request's session with a current access token, and records the use. The
    /// `refused` token is replaced even if it has not expired.
    async fn resume(
        &self,
        request: &HeaderMap,
        refused: Option<&str>,
        cookies: &mut Vec<SetCookie>,
    ) -> Result<Option<Record>, Refusal>;

    /// Starts a session in place of the request's.
    async fn start(
        &self,
        request: &HeaderMap,
        record: &Record,
        cookies: &mut Vec<SetCookie>,
    ) -> Result<(), Refusal>;

    async fn end(&self, request: &HeaderMap, cookies: &mut Vec<SetCookie>) -> Result<(), Refusal>;

    /// How long a copy of the cookie would still work after `end`.
    fn outlives_logout_by(&self) -> Duration {
        Duration::ZERO
    }
}

/// What every backend works with.
#[derive(Debug, Clone)]
pub(crate) struct Context {
    pub(crate) realm: Realm,
    pub(crate) client: OAuthClient,
    pub(crate) cookies: CookieRules,
    pub(crate) lifetimes: Lifetimes,
}

impl Context {
    pub(crate) fn now(&self) -> u64 {
        milliseconds(self.realm.now())
    }

    fn is_alive(&self, record: &Record) -> bool {
        !record.time_left(self.lifetimes, self.now()).is_zero()
    }

    fn is_due(&self, record: &Record, refused: Option<&str>) -> bool {
        record.needs_refresh(self.now()) || refused == Some(&record.access_token)
    }

    /// `None` if Keycloak says that the session is over. An outage is an error instead.
    async fn refresh(&self, record: &Record) -> Result<Option<Tokens>, Refusal> {
        let Some(refresh_token) = &record.refresh_token else {
            return Ok(None);
        };
        match self.client.refresh(refresh_token).await {
            Ok(tokens) => Ok(Some(tokens)),
            Err(error)
                if matches!(
                    error.kind(),
                    GrantErrorKind::Unavailable | GrantErrorKind::Misconfigured
                ) =>
            {
                Err(error.into())
            }
            Err(error) => {
                tracing::info!(subject = record.subject, %error, "session ended by Keycloak");
                Ok(None)
            }
        }
    }

    /// After a failed refresh, keeps using the old token until it expires.
    fn fall_back_to_current_token(
        &self,
        record: Record,
        refused: Option<&str>,
        failure: Refusal,
    ) -> Result<Option<Record>, Refusal> {
        if refused.is_none() && record.has_current_token(self.now()) {
            Ok(Some(record))
        } else {
            Err(failure)
        }
    }
}
