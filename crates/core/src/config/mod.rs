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
pub(crate) mod urls;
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

/// How access tokens are validated: by their signature, by asking Keycloak, or both. Set it with
/// [`Config::validation`].
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Validation {
    /// Verifies the JWT's signature against the realm's cached JWKS. This is the default, because
    /// it needs no client secret and no call to Keycloak for each token.
    ///
    /// A token stays valid until it expires, even after a logout, unless revocation is turned on.
    #[doc(alias = "offline")]
    #[default]
    Local,
    /// Asks Keycloak about every request by token introspection (RFC 7662), so a logout takes
    /// effect at once. It needs a client secret, and requests get 503 while Keycloak is down.
    #[doc(alias = "introspection", alias = "online")]
    Introspect,
    /// Verifies the signature locally, and also introspects each token: at its first request, and
    /// then in the background, so that the last check is no older than [`Config::max_staleness`]
    /// while Keycloak is up. It needs a client secret.
    Hybrid,
}

/// The kind of server that issues the tokens. Set it with [`Config::provider`].
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Provider {
    /// A Keycloak realm. This is the default.
    #[default]
    Keycloak,
    /// Any OpenID Connect issuer with discovery, such as Clerk. Only local validation is supported.
    ///
    /// The issuer must match `iss` exactly, including any trailing slash. Tokens need no `typ`
    /// claim, so an ID token is recognised only by its `nonce`, `at_hash` or `c_hash`. Do not list
    /// a client that receives ID tokens as an audience.
    Oidc,
}

/// The settings for one realm. Build them in code, read them [from the
/// environment](Self::from_env), or deserialise them with serde.
///
/// A validator needs at least the issuer and an [`audience`](Self::audience). The methods do not
/// check their values. A constructor that takes the `Config`, such as
/// [`Validator::new`](crate::Validator::new), does, and returns a [`ConfigError`]. Everything that
/// is built from one `Config` shares its HTTP client.
///
/// Each method names its environment variable, if it has one. The serde field is that name in lower
/// case, without `KEYCLOAK_`. In variables and fields, durations are in seconds.
///
/// ```
/// use tower_keycloak::{Config, Validator};
///
/// let config = Config::new("https://sso.example/realms/acme").audience(["orders-api"]);
/// let validator = Validator::new(&config)?;
/// # Ok::<(), tower_keycloak::ConfigError>(())
/// ```
#[doc(alias = "settings", alias = "KeycloakConfig")]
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
    /// Creates the default settings for the realm with this issuer (`KEYCLOAK_ISSUER`). The issuer
    /// is the realm's public URL, as in a token's `iss`: `https://sso.example/realms/acme`.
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

    /// Sets the kind of server that issues the tokens (`KEYCLOAK_PROVIDER`). The default is
    /// Keycloak.
    pub fn provider(mut self, provider: Provider) -> Self {
        self.settings.provider = provider;
        self
    }

    /// Sets the URL at which this service reaches Keycloak, when that differs from the issuer's, as
    /// inside a container network (`KEYCLOAK_INTERNAL_URL`).
    ///
    /// Give the server's URL, with `/auth` if it has that prefix there. Tokens must still name the
    /// public issuer.
    pub fn internal_url(mut self, url: impl Into<String>) -> Self {
        self.settings.internal_url = Some(url.into());
        self
    }

    /// Lists the realm's other issuer URLs, for a Keycloak that has several host names
    /// (`KEYCLOAK_ISSUER_ALIASES`).
    ///
    /// Their tokens are accepted, and give the same identities as the main issuer's. Keycloak is
    /// asked about each token at the host name that issued it, so this service must be able to
    /// reach them all.
    pub fn issuer_aliases(mut self, issuers: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        self.settings.issuer_aliases = owned(issuers);
        self
    }

    /// Trusts the certificate authorities in this PEM file, as well as the system's
    /// (`KEYCLOAK_CA_FILE`). The file is read once.
    #[doc(alias = "TLS", alias = "certificate")]
    pub fn ca_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.settings.ca_file = Some(path.into());
        self.own_clients = Arc::default();
        self
    }

    /// Sets the client ids whose tokens are accepted (`KEYCLOAK_AUDIENCE`). One of them must be in
    /// the token's `aud` or `azp` claim.
    ///
    /// The default is the [client id](Self::client_id), except with [`Provider::Oidc`]. One of the
    /// two settings is required, since otherwise a token for any application of the realm would be
    /// accepted.
    #[doc(alias = "aud", alias = "expected_audiences")]
    pub fn audience(mut self, clients: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        self.settings.audience = owned(clients);
        self
    }

    /// Accepts an audience only in `aud`, and not in `azp` (`KEYCLOAK_STRICT_AUDIENCE`). This is
    /// off by default, because it needs an audience mapper in Keycloak.
    ///
    /// `azp` only says which client obtained a token. If that client also calls another API, the
    /// other API can replay its tokens here. This setting prevents that.
    pub fn strict_audience(mut self, strict: bool) -> Self {
        self.settings.strict_audience = strict;
        self
    }

    /// Restricts the accepted signature algorithms (`KEYCLOAK_ALGORITHMS`). By default every
    /// [`Algorithm`] is accepted, so that the realm can change its own.
    ///
    /// The list also applies to ID and logout tokens. In [`Validation::Introspect`] it applies only
    /// to those, since Keycloak checks the access tokens. Each signing key is used with one
    /// algorithm: the one that the JWKS names for it, or else the first in this list that fits it.
    pub fn algorithms(mut self, allowed: impl IntoIterator<Item = Algorithm>) -> Self {
        self.settings.algorithms = allowed.into_iter().collect();
        self
    }

    /// Sets the id of this service's own client in Keycloak (`KEYCLOAK_CLIENT_ID`). Calls to
    /// Keycloak are made as this client, its client roles count as roles, and it is the default
    /// audience.
    pub fn client_id(mut self, id: impl Into<String>) -> Self {
        self.settings.client_id = Some(id.into()).filter(|id| !id.is_empty());
        self
    }

    /// Sets how tokens are validated (`KEYCLOAK_VALIDATION`). The default is [`Validation::Local`],
    /// which needs no client secret and no call for each token.
    pub fn validation(mut self, validation: Validation) -> Self {
        self.settings.validation = validation;
        self
    }

    /// Sets how far Keycloak's clock and this machine's may differ when `exp`, `nbf` and `iat` are
    /// checked (`KEYCLOAK_JWT_LEEWAY`).
    ///
    /// The default is 60 seconds, so that ordinary clock drift refuses no valid token, and the
    /// limit is an hour. A token is accepted for this long after it expires.
    #[doc(alias = "clock skew")]
    pub fn jwt_leeway(mut self, leeway: Duration) -> Self {
        self.settings.jwt_leeway = leeway;
        self
    }

    /// Sets the interval at which the realm's JWKS is fetched again (`KEYCLOAK_JWKS_TTL`), and so
    /// how long a removed signing key is still accepted. It can be from a second to a day.
    ///
    /// The default is 300 seconds. Key rotation needs no shorter interval, since a token with an
    /// unknown key triggers a fetch.
    #[doc(alias = "JWKS", alias = "key rotation")]
    pub fn jwks_ttl(mut self, interval: Duration) -> Self {
        self.settings.jwks_ttl = interval;
        self
    }

    /// Sets how long [`Validation::Introspect`] reuses Keycloak's answer about a token
    /// (`KEYCLOAK_INTROSPECTION_TTL`), and so how long a logout may go unnoticed. The limit is an
    /// hour.
    ///
    /// The default is zero: every request is introspected, so that a logout takes effect at once.
    pub fn introspection_ttl(mut self, lifetime: Duration) -> Self {
        self.settings.introspection_ttl = lifetime;
        self
    }

    /// Sets how old the last introspection of a token may be in [`Validation::Hybrid`], while
    /// Keycloak is up (`KEYCLOAK_MAX_STALENESS`). The default is 30 seconds, and the limit is a
    /// day.
    ///
    /// When the last check is older than half of this, a request starts a new one in the
    /// background. A lower value notices a logout sooner, and costs more calls.
    pub fn max_staleness(mut self, age: Duration) -> Self {
        self.settings.max_staleness = age;
        self
    }

    /// Sets how long beyond [`max_staleness`](Self::max_staleness) an already confirmed token is
    /// accepted while Keycloak is down (`KEYCLOAK_OUTAGE_GRACE`).
    ///
    /// The default is 60 seconds, so that a short outage does not fail active users' requests. The
    /// limit is a day.
    pub fn outage_grace(mut self, grace: Duration) -> Self {
        self.settings.outage_grace = grace;
        self
    }

    /// Turns revocation on: every validation consults this list, and every logout through these
    /// settings adds to it.
    pub fn revocations(mut self, list: RevocationList) -> Self {
        self.settings.revocations = Some(SameList(list));
        self
    }

    /// Limits the introspection calls per second with which this replica checks tokens again after
    /// changes in Keycloak (`KEYCLOAK_RECHECK_BUDGET`). The default is 200. The limit keeps a
    /// realm-wide change from flooding Keycloak.
    ///
    /// Over the limit, a token is accepted until its turn comes, unless a logout or a removal
    /// covers it. All validators of one revocation list share the budget, and the lowest setting
    /// applies.
    pub fn recheck_budget(mut self, calls_per_second: u32) -> Self {
        self.settings.recheck_budget = Some(calls_per_second);
        self
    }

    /// Sets the timeout of each call to Keycloak (`KEYCLOAK_TIMEOUT`), so that requests get 503 and
    /// do not pile up when Keycloak hangs. The default is 5 seconds, and the limit is an hour.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.settings.timeout = timeout;
        self
    }

    /// Allows plain HTTP to hosts other than loopback (`KEYCLOAK_DANGEROUS_ALLOW_HTTP`). This is
    /// off by default, because anyone on that network can then read the client secret and forge the
    /// JWKS.
    pub fn dangerous_allow_http(mut self, allow: bool) -> Self {
        self.settings.allow_http = allow;
        self
    }

    /// Lets [`Validation::Introspect`] validate a token by its signature while introspection is
    /// unreachable (`KEYCLOAK_DANGEROUS_LOCAL_FALLBACK`).
    ///
    /// The userinfo endpoint is then asked too, and the token is refused if userinfo refuses it.
    /// This is off by default, because a logged-out token is accepted if Keycloak is down
    /// altogether.
    pub fn dangerous_local_fallback(mut self, fall_back: bool) -> Self {
        self.settings.local_fallback = fall_back;
        self
    }

    /// Sets the memory limit of the cache of verified tokens, which saves a signature check on each
    /// later request with the same token. The default is 64 MiB, and zero turns the cache off.
    pub fn cache_bytes(mut self, bytes: u64) -> Self {
        self.settings.cache_bytes = bytes;
        self
    }

    /// Sets which claims count as roles. By default, realm roles and the roles of this API's own
    /// client do.
    pub fn roles(mut self, policy: RolePolicy) -> Self {
        self.settings.roles = policy;
        self
    }

    pub(crate) fn origin(mut self, origin: Origin) -> Self {
        self.settings.origin = origin;
        self
    }

    /// Replaces the system clock against which tokens expire, for tests.
    pub fn clock(mut self, clock: impl Clock) -> Self {
        self.clock = SharedClock(Arc::new(clock));
        self.shared_parts = None;
        self
    }

    /// Uses this HTTP client for every call, for example to present a client certificate or to
    /// choose a proxy. The client's own certificate authorities and proxies apply, to loopback too.
    ///
    /// Build it with `redirect(Policy::none())`. A redirected response is refused either way, but a
    /// client that follows redirects has by then sent the request to the new URL.
    #[doc(alias = "mTLS", alias = "proxy")]
    pub fn http_client(mut self, client: reqwest::Client) -> Self {
        self.given_client = Some(client);
        self.shared_parts = None;
        self
    }
}

impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // A URL that does not parse may hold a password.
        let shown = |typed: &str| urls::parse(typed).map(String::from);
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
