//! Whose token goes with each call.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use secrecy::{ExposeSecret, SecretString};
use tower_keycloak_core::internal::{Excerpt, Realm, SharedCache};
use tower_keycloak_core::oauth::{GrantError, GrantErrorKind, OAuthClient, ServiceAccount, Tokens};
use tower_keycloak_core::{Config, ConfigError};

use crate::{AdminError, Result};

/// The public client that every realm has for its administrators.
const ADMIN_CLI: &str = "admin-cli";
/// Only an upper bound: a token is renewed by its own lifetime.
const LONGEST_HOLD: Duration = Duration::from_secs(3600);

/// The kind of account that an [`AdminClient`](crate::AdminClient) acts as.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Actor {
    /// The configured client's service account.
    ServiceAccount,
    /// An administrator whose password the service has.
    User,
    /// The user whose access token was sent to the service.
    Caller,
}

impl Actor {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::ServiceAccount => "the service account",
            Self::User => "the admin user",
            Self::Caller => "the caller",
        }
    }
}

#[derive(Debug)]
pub(crate) enum Login {
    ServiceAccount(ServiceAccount),
    User(Arc<UserLogin>),
    Caller(Arc<Tokens>),
}

impl Login {
    pub(crate) fn actor(&self) -> Actor {
        match self {
            Self::ServiceAccount(_) => Actor::ServiceAccount,
            Self::User(_) => Actor::User,
            Self::Caller(_) => Actor::Caller,
        }
    }

    pub(crate) async fn tokens(&self) -> Result<Arc<Tokens>> {
        match self {
            Self::ServiceAccount(account) => Ok(account.tokens().await?),
            Self::User(user) => user.tokens().await,
            Self::Caller(tokens) => {
                let token = tokens.access_token();
                let fits_a_header = token.bytes().all(|byte| byte.is_ascii_graphic());
                (fits_a_header && !token.is_empty())
                    .then(|| tokens.clone())
                    .ok_or(AdminError::InvalidToken)
            }
        }
    }

    /// Forgets a token that Keycloak refused, so that the next call gets a new one.
    pub(crate) fn discard(&self, refused: &Arc<Tokens>) {
        match self {
            Self::ServiceAccount(account) => account.discard(refused),
            Self::User(user) => {
                let held = user.held.get(&());
                if let Some(held) = held.filter(|held| Arc::ptr_eq(&held.tokens, refused)) {
                    held.is_discarded.store(true, Ordering::Relaxed);
                }
            }
            Self::Caller(_) => {}
        }
    }
}

/// One session of an administrator. Callers share each login, since brute-force detection refuses
/// parallel ones even with the right password.
#[derive(Debug)]
pub(crate) struct UserLogin {
    realm: Realm,
    client: OAuthClient,
    username: String,
    password: SecretString,
    held: SharedCache<(), Arc<Held>, AdminError>,
    /// The newest tokens, or the refusal of the password.
    last: Mutex<Result<Option<Arc<Tokens>>>>,
}

#[derive(Debug)]
struct Held {
    tokens: Arc<Tokens>,
    renew_at: Duration,
    is_discarded: AtomicBool,
}

impl UserLogin {
    pub(crate) fn new(
        login_realm: Config,
        username: &str,
        password: SecretString,
    ) -> Result<Self, ConfigError> {
        if username.trim().is_empty() {
            return Err(ConfigError::new("the admin user's name", "is empty"));
        }
        if password.expose_secret().is_empty() {
            return Err(ConfigError::new("the admin user's password", "is empty"));
        }
        let realm = Realm::new(&login_realm.client_id(ADMIN_CLI))?;
        Ok(Self {
            client: OAuthClient::of_realm(realm.clone())?.scopes([""; 0]),
            realm,
            username: username.into(),
            password,
            held: SharedCache::new(8, LONGEST_HOLD),
            last: Mutex::new(Ok(None)),
        })
    }

    async fn tokens(self: &Arc<Self>) -> Result<Arc<Tokens>> {
        let is_usable = |held: &Arc<Held>| {
            self.realm.now() < held.renew_at && !held.is_discarded.load(Ordering::Relaxed)
        };
        let renewal = self
            .held
            .get_or_load((), is_usable, || self.clone().renew());
        Ok(renewal.await?.tokens.clone())
    }

    async fn renew(self: Arc<Self>) -> Result<Arc<Held>> {
        let asked_at = self.realm.now();
        let last = self.last().clone()?;
        let tokens = match self.refresh_or_log_in(last.as_deref()).await {
            Ok(tokens) => Arc::new(tokens),
            Err(error) => return Err(self.failed(&error)),
        };
        *self.last() = Ok(Some(tokens.clone()));
        Ok(Arc::new(Held {
            renew_at: asked_at + tokens.expires_in() * 3 / 4,
            tokens,
            is_discarded: AtomicBool::new(false),
        }))
    }

    /// A refresh leaves no further session behind, and costs Keycloak no password hash.
    async fn refresh_or_log_in(&self, last: Option<&Tokens>) -> Result<Tokens, GrantError> {
        if let Some(refresh_token) = last.and_then(Tokens::refresh_token) {
            match self.client.refresh(refresh_token).await {
                Err(error) if error.kind() != GrantErrorKind::Unavailable => {}
                outcome => return outcome,
            }
        }
        let password = self.password.expose_secret();
        self.client.password(&self.username, password).await
    }

    fn failed(&self, error: &GrantError) -> AdminError {
        let (user, realm) = (Excerpt(&self.username), self.realm.name());
        let words = format!("the admin user {user} of the realm {realm:?} got no token: {error}");
        match error.kind() {
            GrantErrorKind::Unavailable => AdminError::Unavailable(words),
            GrantErrorKind::WrongCredentials => {
                let error = AdminError::Misconfigured(format!(
                    "{words}; this client will not send the password again, as that could lock the user out"
                ));
                *self.last() = Err(error.clone());
                error
            }
            _ => AdminError::Misconfigured(words),
        }
    }

    fn last(&self) -> MutexGuard<'_, Result<Option<Arc<Tokens>>>> {
        self.last.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
