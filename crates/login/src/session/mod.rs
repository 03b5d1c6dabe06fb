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

/// Where a [`BrowserLogin`](crate::BrowserLogin) keeps its sessions. The default is a
/// [`MemorySessionStore`].
///
/// ```
/// # use tower_keycloak_core::{Validator, revocation::*};
/// # use tower_keycloak_login::*;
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
    /// In a store, such as `Redis`. The cookie holds a random id, from which both the store's key
    /// and the encryption key are derived, so there is no key to manage.
    pub fn in_store(store: impl SessionStore) -> Self {
        Self(Place::Store(Arc::new(store)))
    }

    /// In encrypted cookies, with no state on the server.
    ///
    /// Each key is a random text of at least 32 characters. The first encrypts and all decrypt, so
    /// to rotate, put a new key first and drop the old one after the idle lifetime.
    ///
    /// Parallel requests may each refresh, so the realm needs *Revoke Refresh Token* off, and so the
    /// client a secret. A logout cannot take a copied cookie back, so it revokes the `sid`: that needs
    /// a revocation list.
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

    /// The backend, and a store for what lasts only as long as a login.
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
            Place::Cookie(keys) => Ok((
                Box::new(Stateless { context, keys }),
                Arc::new(MemorySessionStore::default()),
            )),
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
    /// The request's session as it is, unless it has ended.
    async fn find(&self, request: &HeaderMap) -> Result<Option<Record>, Refusal>;

    /// The request's session, noted as used and with a current token. With `refused`, that token
    /// is replaced even if it looks current.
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

    /// After a failed refresh, the old token serves for as long as it lasts.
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
