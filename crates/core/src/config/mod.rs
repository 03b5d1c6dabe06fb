pub(crate) mod address;
mod assembly;
mod check;
mod credentials;
pub(crate) mod file;
mod load;
mod misspelling;
mod names;
mod setting;
mod settings;
pub(crate) mod typed;
mod variables;

use std::fmt;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tower_keycloak_roles::RolePolicy;
use tower_keycloak_roles::internal::owned;

pub use assembly::Background;
pub use misspelling::{Misspelling, misspelled_variables};
pub(crate) use names::IssuerName;
pub use setting::ConfigError;
pub(crate) use setting::Setting;
pub use variables::Variables;

use self::assembly::SharedParts;
use self::settings::{SameList, Settings};
use crate::clock::SharedClock;
use crate::revocations::RevocationList;
use crate::transport::Clients;
use crate::{Algorithm, Clock, Origin};

/// How tokens are checked.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Validation {
    /// Checks the signature here. No request waits for Keycloak, and a token stays good until it
    /// expires.
    #[default]
    Local,
    /// Asks Keycloak about every request, so a logout counts at once. Needs a client secret.
    Introspect,
    /// Checks the signature here, and has Keycloak confirm each token at its first request and then in
    /// the background, so that no answer is older than [`Config::max_staleness`]. Needs a client
    /// secret.
    Hybrid,
}

/// What kind of server issues the tokens.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Provider {
    /// Keycloak.
    #[default]
    Keycloak,
    /// Any OpenID Connect issuer with discovery, such as Clerk, for local validation.
    ///
    /// The issuer counts to the letter, a trailing slash too. Tokens need no `typ`, so an ID token
    /// is told apart only by `nonce`, `at_hash` or `c_hash`: do not list its client as an audience.
    Oidc,
}

/// The settings for one realm: built in code, read [from the environment](Self::from_env), or
/// deserialised.
///
/// Whatever calls Keycloak checks its `Config`, and shares that one's HTTP client. The serde fields
/// are the variables' names in lower case, without `KEYCLOAK_`.
///
/// ```
/// # use tower_keycloak_core::{Config, Validator};
/// let config = Config::new("https://sso.example/realms/acme").audience(["orders-api"]);
/// let validator = Validator::new(&config)?;
/// # Ok::<(), tower_keycloak_core::ConfigError>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct Config {
    pub(crate) settings: Settings,
    pub(crate) clock: SharedClock,
    given_client: Option<reqwest::Client>,
    own_clients: Arc<OnceLock<Result<Clients, String>>>,
    shared_parts: Option<Arc<SharedParts>>,
    pub(crate) background: Option<Arc<dyn Background>>,
}

impl Config {
    /// Starts from the realm's public address, as in a token's `iss`.
    pub fn new(issuer: impl Into<String>) -> Self {
        Self::with_settings(Settings {
            issuer: issuer.into(),
            ..Settings::default()
        })
    }

    fn with_settings(settings: Settings) -> Self {
        Self {
            settings,
            clock: SharedClock::default(),
            given_client: None,
            own_clients: Arc::default(),
            shared_parts: None,
            background: None,
        }
    }

    /// What kind of server it is; Keycloak by default.
    pub fn provider(mut self, provider: Provider) -> Self {
        self.settings.provider = provider;
        self
    }

    /// Where this service reaches Keycloak, when that is not the issuer's address: the server's
    /// URL, with `/auth` if it has that prefix there.
    pub fn internal_url(mut self, url: impl Into<String>) -> Self {
        self.settings.internal_url = Some(url.into());
        self
    }

    /// The realm's other issuers, where one Keycloak has several host names. Their tokens pass, and
    /// give the same identities as the issuer's. We ask about each token at its own host name, so
    /// this service must be able to reach them all.
    pub fn issuer_aliases(mut self, issuers: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        self.settings.issuer_aliases = owned(issuers);
        self
    }

    /// A PEM file of certificate authorities to trust beside the system's. It is read once.
    pub fn ca_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.settings.ca_file = Some(path.into());
        self.own_clients = Arc::default();
        self
    }

    /// The clients whose tokens pass: one of them must be in `aud` or `azp`. The default is the
    /// [client id](Self::client_id).
    pub fn audience(mut self, clients: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        self.settings.audience = owned(clients);
        self
    }

    /// Looks for the audience in `aud` alone, which takes an audience mapper in Keycloak.
    ///
    /// `azp` only says which client obtained a token. If that client also calls another API, the
    /// other API can replay its tokens here; this setting prevents that.
    pub fn strict_audience(mut self, strict: bool) -> Self {
        self.settings.strict_audience = strict;
        self
    }

    /// The signature algorithms that pass; all by default. They hold for ID and logout tokens too,
    /// and in [`Validation::Introspect`], which leaves access tokens to Keycloak, for those alone.
    ///
    /// Each key serves one algorithm: the one that it names, or else the first here that fits it.
    pub fn algorithms(mut self, allowed: impl IntoIterator<Item = Algorithm>) -> Self {
        self.settings.algorithms = allowed.into_iter().collect();
        self
    }

    /// This service's own client.
    pub fn client_id(mut self, id: impl Into<String>) -> Self {
        self.settings.client_id = Some(id.into()).filter(|id| !id.is_empty());
        self
    }

    /// How tokens are checked; [`Validation::Local`] by default.
    pub fn validation(mut self, validation: Validation) -> Self {
        self.settings.validation = validation;
        self
    }

    /// How far Keycloak's clock and ours may differ; 60 seconds by default.
    pub fn jwt_leeway(mut self, leeway: Duration) -> Self {
        self.settings.jwt_leeway = leeway;
        self
    }

    /// The time between key refreshes, and so how long a removed key goes on working; 300 seconds
    /// by default.
    pub fn jwks_ttl(mut self, interval: Duration) -> Self {
        self.settings.jwks_ttl = interval;
        self
    }

    /// How long [`Validation::Introspect`] reuses an answer, and so how long a logout may go
    /// unnoticed. With the default of zero, every request asks.
    pub fn introspection_ttl(mut self, lifetime: Duration) -> Self {
        self.settings.introspection_ttl = lifetime;
        self
    }

    /// The oldest answer that [`Validation::Hybrid`] acts on while Keycloak answers; 30 seconds
    /// by default.
    pub fn max_staleness(mut self, age: Duration) -> Self {
        self.settings.max_staleness = age;
        self
    }

    /// How much longer than that a confirmed token keeps working while Keycloak is down; 60
    /// seconds by default.
    pub fn outage_grace(mut self, grace: Duration) -> Self {
        self.settings.outage_grace = grace;
        self
    }

    /// Turns revocation on: every validation consults this list, and every logout adds to it.
    pub fn revocations(mut self, list: RevocationList) -> Self {
        self.settings.revocations = Some(SameList(list));
        self
    }

    /// How many calls a second this replica may make to check tokens again after changes in
    /// Keycloak; 200 by default. Beyond that, a token passes until its turn comes, unless a logout
    /// or a removal covers it.
    ///
    /// All validators of one revocation list share the budget, and the lowest setting holds.
    pub fn recheck_budget(mut self, calls_per_second: u32) -> Self {
        self.settings.recheck_budget = Some(calls_per_second);
        self
    }

    /// The limit on each call to Keycloak; 5 seconds by default.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.settings.timeout = timeout;
        self
    }

    /// Allows plain HTTP to more than loopback. Anyone on that network can then read the client
    /// secret and forge keys.
    pub fn dangerous_allow_http(mut self, allow: bool) -> Self {
        self.settings.allow_http = allow;
        self
    }

    /// While introspection is unreachable, lets [`Validation::Introspect`] validate by signature.
    /// Userinfo is then asked, and can only refuse. A token that was logged out passes if Keycloak
    /// is down altogether.
    pub fn dangerous_local_fallback(mut self, fall_back: bool) -> Self {
        self.settings.local_fallback = fall_back;
        self
    }

    /// The memory for verified tokens; 64 MiB by default. Zero turns the cache off.
    pub fn cache_bytes(mut self, bytes: u64) -> Self {
        self.settings.cache_bytes = bytes;
        self
    }

    /// Which claims give roles.
    pub fn roles(mut self, policy: RolePolicy) -> Self {
        self.settings.roles = policy;
        self
    }

    pub(crate) fn origin(mut self, origin: Origin) -> Self {
        self.settings.origin = origin;
        self
    }

    /// The clock against which tokens expire.
    pub fn clock(mut self, clock: impl Clock) -> Self {
        self.clock = SharedClock(Arc::new(clock));
        self.shared_parts = None;
        self
    }

    /// The HTTP client for every call, for a client certificate or a proxy of your choice. Its own
    /// authorities and proxies hold, for loopback too.
    ///
    /// Build it with `redirect(Policy::none())`. A redirected reply is refused either way, but a
    /// client that follows redirects has by then sent the request on.
    pub fn http_client(mut self, client: reqwest::Client) -> Self {
        self.given_client = Some(client);
        self.shared_parts = None;
        self
    }
}

impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // An address that does not parse may hold a password.
        let shown = |typed: &str| address::parse(typed).map(String::from);
        f.debug_struct("Config")
            .field("issuer", &shown(&self.settings.issuer))
            .field(
                "internal_url",
                &self.settings.internal_url.as_deref().map(shown),
            )
            .field("audience", &self.settings.audience)
            .field("client_id", &self.settings.client_id)
            .field("validation", &self.settings.validation)
            .finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests;
