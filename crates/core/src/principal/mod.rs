mod access;
mod context;
mod derived;
mod ended;
mod identity;
mod impersonator;
mod mapped_roles;
mod near_miss;
mod organizations;
mod sealed;
mod shown_token;
mod stamp;
mod standing;
mod step_up;
mod token_kind;

use std::fmt;
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use secrecy::SecretString;
use serde::Deserialize;
use tower_keycloak_roles::RolePolicy;
use tower_keycloak_roles::internal::Entitlements;

pub use context::{IssuerContext, Origin};
pub(crate) use ended::Revalidate;
pub use identity::Identity;
pub use impersonator::Impersonator;
pub(crate) use near_miss::Explanation;
pub(crate) use sealed::{SealKey, SealedToken, SignedBytes};
pub use shown_token::TokensWanted;
pub use stamp::Stamp;
pub(crate) use standing::{Asked, revoked};
pub use step_up::StepUp;

use self::derived::{Derived, Typed};

/// About how much larger the organizations are in memory than their claim, once they are read.
const ORGANIZATION_GROWTH: usize = 16;

/// The authenticated user or service account of a request, with the claims and roles of its
/// verified token. It is cheap to clone.
///
/// In axum, take `Principal` as a handler argument, or `Option<Principal>` behind an optional auth
/// layer. Elsewhere, read it from the request's extensions.
///
/// A user is identified by the pair of [`issuer`](Self::issuer) and [`subject`](Self::subject).
/// User names and e-mail addresses can pass to someone else, so never key data by them.
///
/// ```
/// use tower_keycloak::Principal;
/// use tower_keycloak_testkit::Token;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// async fn greet(user: Principal) -> String {
///     format!("Hello, {}", user.username().unwrap_or(user.subject()))
/// }
///
/// assert_eq!(greet(Token::user("alice").principal()).await, "Hello, alice");
/// # Ok(()) }
/// ```
#[doc(
    alias = "user",
    alias = "CurrentUser",
    alias = "claims",
    alias = "KeycloakToken"
)]
#[derive(Clone)]
pub struct Principal(Arc<Facts>, SealKey, Option<Arc<SecretString>>);

/// The ranges point into `text`, which starts with the claims' JSON: a cached principal then
/// takes few allocations.
#[repr(C)]
struct Facts {
    // What every cache hit reads comes first, beside the reference count.
    context: Arc<IssuerContext>,
    expires_at: Duration,
    /// After this time, the list may have forgotten a revocation of the token.
    covered_until: Duration,
    /// The generation of the revocation list in which it was last found good.
    passed_in: AtomicU64,
    bound_key: Range<usize>,
    // Extractors and guards read these.
    typed: OnceLock<Typed>,
    entitlements: Entitlements,
    text: String,
    claims: Range<usize>,
    subject: Range<usize>,
    username: Range<usize>,
    email: Range<usize>,
    name: Range<usize>,
    given_name: Range<usize>,
    family_name: Range<usize>,
    session_id: Range<usize>,
    client_id: Range<usize>,
    /// The length of the organization claim, which is parsed only on demand.
    organization_bytes: usize,
    email_verified: bool,
    token_id: Range<usize>,
    issued_at: Option<Duration>,
    asked: Option<Asked>,
    token: Option<SealedToken>,
    derived: OnceLock<Box<Derived>>,
}

impl Principal {
    /// Returns the URL of the realm that issued the token (`iss`). For a token from an issuer
    /// alias, it is the main issuer.
    pub fn issuer(&self) -> &str {
        &self.0.context.issuer
    }

    /// Returns the user's id within the realm (`sub`). It is never empty.
    #[doc(alias = "sub", alias = "user id")]
    pub fn subject(&self) -> &str {
        self.text(&self.0.subject)
    }

    /// Returns the issuer and the subject as one owned value, to store as the user's key.
    pub fn identity(&self) -> Identity {
        Identity {
            issuer: self.issuer().into(),
            subject: self.subject().into(),
        }
    }

    /// Returns whether the token is from the application's own realm, a tenant's, or elsewhere. The
    /// configuration decides this, and no claim can change it.
    #[inline]
    pub fn origin(&self) -> &Origin {
        &self.0.context.origin
    }

    /// Returns the user name (`preferred_username`).
    #[doc(alias = "preferred_username")]
    pub fn username(&self) -> Option<&str> {
        self.optional(&self.0.username)
    }

    /// Returns the e-mail address (`email`), whether or not it is verified.
    pub fn email(&self) -> Option<&str> {
        self.optional(&self.0.email)
    }

    /// Returns whether the token has an e-mail address that Keycloak says is verified.
    pub fn email_verified(&self) -> bool {
        self.0.email_verified
    }

    /// Returns the user's full name (`name`).
    pub fn name(&self) -> Option<&str> {
        self.optional(&self.0.name)
    }

    /// Returns the user's first name (`given_name`).
    pub fn given_name(&self) -> Option<&str> {
        self.optional(&self.0.given_name)
    }

    /// Returns the user's last name (`family_name`).
    pub fn family_name(&self) -> Option<&str> {
        self.optional(&self.0.family_name)
    }

    /// Returns the id of the Keycloak session (`sid`). A service account normally has none.
    pub fn session_id(&self) -> Option<&str> {
        self.optional(&self.0.session_id)
    }

    /// Returns the token's own id (`jti`).
    pub fn token_id(&self) -> Option<&str> {
        self.optional(&self.0.token_id)
    }

    /// Returns the id of the client that obtained the token (`azp`).
    pub fn client_id(&self) -> Option<&str> {
        self.optional(&self.0.client_id)
    }

    /// Returns when the token was issued (`iat`).
    pub fn issued_at(&self) -> Option<SystemTime> {
        Some(SystemTime::UNIX_EPOCH + self.0.issued_at?)
    }

    /// Returns when the token expires (`exp`), without the leeway.
    pub fn expires_at(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + self.0.expires_at
    }

    /// Deserialises the claims into a type of your own, for reading custom claims. Each call parses
    /// them again, unlike [`cached_claims`](Self::cached_claims).
    ///
    /// ```
    /// use tower_keycloak_testkit::Token;
    ///
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// #[derive(serde::Deserialize)]
    /// struct Employment {
    ///     department: Option<String>,
    /// }
    ///
    /// let user = Token::user("alice").claim("department", "sales").principal();
    /// assert_eq!(user.claims::<Employment>()?.department.unwrap(), "sales");
    /// # Ok(()) }
    /// ```
    pub fn claims<'a, T: Deserialize<'a>>(&'a self) -> Result<T, serde_json::Error> {
        serde_json::from_str(self.claims_json())
    }

    /// Returns the thumbprint of the DPoP key that the token is bound to (`cnf.jkt`), if it is
    /// bound.
    #[inline]
    pub fn bound_key(&self) -> Option<&str> {
        (!self.0.bound_key.is_empty()).then(|| self.text(&self.0.bound_key))
    }

    /// Returns whether both come from the same validation of one token.
    #[doc(hidden)]
    pub fn is_clone_of(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    pub(crate) fn claims_json(&self) -> &str {
        self.text(&self.0.claims)
    }

    pub(crate) fn role_policy(&self) -> &RolePolicy {
        &self.0.context.roles
    }

    pub(crate) fn time_left(&self) -> Duration {
        self.expiry().saturating_sub(self.now())
    }

    pub(crate) fn expiry(&self) -> Duration {
        self.0.expires_at
    }

    /// Bytes held on the heap, for the bound on caches.
    pub(crate) fn heap_size(&self) -> usize {
        size_of::<Facts>()
            + self.0.text.capacity()
            + self.0.organization_bytes * ORGANIZATION_GROWTH
            + self.0.entitlements.heap_size()
            + self.0.token.as_ref().map_or(0, SealedToken::heap_size)
    }

    pub(crate) fn has_token(&self) -> bool {
        self.0.token.is_some()
    }

    /// Returns the principal for a request that has presented its token. No cache may keep the
    /// result.
    #[inline]
    pub(crate) fn for_holder(self, key: SealKey) -> Self {
        Self(self.0, key, None)
    }

    fn text(&self, range: &Range<usize>) -> &str {
        &self.0.text[range.clone()]
    }

    fn optional(&self, range: &Range<usize>) -> Option<&str> {
        Some(self.text(range)).filter(|text| !text.is_empty())
    }
}

impl fmt::Debug for Principal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Principal")
            .field("issuer", &self.issuer())
            .field("subject", &self.subject())
            .field("origin", self.origin())
            .field("roles", &self.roles().collect::<Vec<_>>())
            .finish_non_exhaustive()
    }
}
