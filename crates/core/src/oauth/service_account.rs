use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use reqwest::RequestBuilder;
use tokio::sync::Mutex;

use super::{GrantError, OAuthClient, Tokens};
use crate::config::Setting;
use crate::jose::{Claims, Jws};
use crate::{Config, ConfigError};

/// After a failed early renewal, the old token serves this long before the next try.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

/// Supplies this service's own access token, for calls to other services. It gets the token with
/// the client credentials grant, caches it, and renews it before it expires.
///
/// Clones share the token, and concurrent callers share one renewal. The client needs *Service
/// account roles* on in Keycloak.
///
/// ```
/// use tower_keycloak::oauth::ServiceAccount;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let realm = tower_keycloak_testkit::FakeRealm::start().await;
/// # let config = realm.config();
/// # let http = reqwest::Client::new();
/// let account = ServiceAccount::new(&config)?;
/// let request = account.authorize(http.get("https://billing.example/invoices")).await?;
/// assert!(request.build()?.headers().contains_key("authorization"));
/// # Ok(()) }
/// ```
#[doc(
    alias = "client credentials",
    alias = "machine to machine",
    alias = "M2M"
)]
#[derive(Debug, Clone)]
pub struct ServiceAccount {
    client: OAuthClient,
    state: Arc<State>,
}

#[derive(Debug, Default)]
struct State {
    held: ArcSwapOption<Held>,
    renewals: AtomicU64,
    /// Locked during a renewal. Keeps its outcome for those who waited.
    last_renewal: Mutex<Option<Result<Arc<Tokens>, GrantError>>>,
}

#[derive(Debug)]
struct Held {
    tokens: Arc<Tokens>,
    renew_at: Duration,
    usable_until: Duration,
}

impl ServiceAccount {
    /// Creates a service account, without calling Keycloak.
    ///
    /// # Errors
    ///
    /// Fails if the settings are invalid, or lack a client id or a client credential such as a
    /// secret.
    pub fn new(config: &Config) -> Result<Self, ConfigError> {
        config.shared(|| Self::of_client(OAuthClient::new(config)?))
    }

    fn of_client(client: OAuthClient) -> Result<Self, ConfigError> {
        if !client.realm.has_secret() {
            return Err(Setting::CLIENT_SECRET.error("is missing; a service account needs it"));
        }
        Ok(Self {
            client,
            state: Arc::default(),
        })
    }

    /// Returns the same account with a separately cached token that requests these scopes.
    #[must_use]
    pub fn scopes(self, scopes: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        Self {
            client: self.client.scopes(scopes),
            state: Arc::default(),
        }
    }

    /// Returns a current token, and fetches one if necessary.
    ///
    /// After three quarters of the token's lifetime, one caller renews it while the others go on
    /// using it. If that renewal fails, the old token is used until shortly before it expires.
    pub async fn tokens(&self) -> Result<Arc<Tokens>, GrantError> {
        let state = &*self.state;
        let renewals_seen = state.renewals.load(Ordering::Acquire);
        let mut last_renewal = match self.usable() {
            Some(held) if self.now() < held.renew_at => return Ok(held.tokens.clone()),
            Some(held) => match state.last_renewal.try_lock() {
                Ok(lock) => lock,
                Err(_) => return Ok(held.tokens.clone()),
            },
            None => state.last_renewal.lock().await,
        };
        if state.renewals.load(Ordering::Acquire) != renewals_seen
            && let Some(outcome) = &*last_renewal
        {
            return outcome.clone();
        }
        let outcome = self.renew().await;
        *last_renewal = Some(outcome.clone());
        state.renewals.fetch_add(1, Ordering::Release);
        outcome
    }

    /// It does not ask again once Keycloak has said that the client has no service account, since
    /// each such call is stored as an error.
    pub(crate) async fn tokens_unless_absent(&self) -> Result<Arc<Tokens>, GrantError> {
        let latest = self.state.last_renewal.try_lock().ok();
        match latest.and_then(|latest| latest.clone()) {
            Some(Err(error)) if error.to_string().contains("retrieve service account") => {
                Err(error)
            }
            _ => self.tokens().await,
        }
    }

    /// Adds a current token to a reqwest request, as its `Authorization` header.
    pub async fn authorize(&self, request: RequestBuilder) -> Result<RequestBuilder, GrantError> {
        Ok(request.bearer_auth(self.tokens().await?.access_token()))
    }

    /// Forgets a token that a server refused, unless it has been replaced already.
    #[doc(hidden)]
    pub fn discard(&self, refused: &Arc<Tokens>) {
        let is_kept = |held: &Arc<Held>| !Arc::ptr_eq(&held.tokens, refused);
        self.state.held.rcu(|held| held.clone().filter(is_kept));
    }

    async fn renew(&self) -> Result<Arc<Tokens>, GrantError> {
        let asked_at = self.now();
        let list = self.client.realm.own_revocations();
        let list = list.map(|list| (list.now(), list));
        let outcome = self.client.client_credentials().await;
        if let (Ok(tokens), Some((asked_at, list))) = (&outcome, list)
            && let Some(issued_at) = issue_time(tokens)
        {
            list.measure_clock(issued_at, asked_at);
        }
        let held = match outcome {
            Ok(tokens) => Held {
                renew_at: asked_at + tokens.expires_in() * 3 / 4,
                // The margin is for the token to be still valid when it reaches the other service.
                usable_until: asked_at + tokens.expires_in() * 19 / 20,
                tokens: Arc::new(tokens),
            },
            Err(error) => {
                tracing::warn!(%error, "the service account's token was not renewed");
                let old = self.usable().ok_or(error)?;
                Held {
                    tokens: old.tokens.clone(),
                    renew_at: self.now() + RETRY_INTERVAL,
                    usable_until: old.usable_until,
                }
            }
        };
        let tokens = held.tokens.clone();
        self.state.held.store(Some(Arc::new(held)));
        Ok(tokens)
    }

    fn usable(&self) -> Option<Arc<Held>> {
        self.state
            .held
            .load_full()
            .filter(|held| self.now() < held.usable_until)
    }

    fn now(&self) -> Duration {
        self.client.realm.clock.now()
    }
}

/// Keycloak's time when it issued the token.
fn issue_time(tokens: &Tokens) -> Option<Duration> {
    let payload = Jws::split(tokens.access_token().as_bytes()).ok()?.payload();
    Claims::parse(&payload.ok()?).ok()?.time("iat").ok()?
}
