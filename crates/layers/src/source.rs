//! Where a request's credential comes from.

use std::fmt;

use async_trait::async_trait;
use http::header::AUTHORIZATION;
use http::{request, response};
use secrecy::SecretString;
use tower_keycloak_core::{Cause, Credential, Refusal};

/// Finds a request's credential for the [`AuthLayer`](crate::AuthLayer). Implement it if
/// [`TokenSources`](crate::TokenSources) does not cover where your tokens are.
///
/// A source that only reads the request needs just [`find`](Self::find). One that has to wait, for
/// example for a session store, also implements [`fetch`](Self::fetch), with `#[async_trait]`.
///
/// ```
/// use http::request::Parts;
/// use tower_keycloak::extend::{Credential, CredentialSource, Lookup};
/// use tower_keycloak::{AuthLayer, Validator};
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// struct ProxyHeader;
///
/// impl CredentialSource for ProxyHeader {
///     fn find<'r>(&self, request: &'r Parts) -> Lookup<'r> {
///         let token = request.headers.get("x-forwarded-access-token");
///         token.map_or(Lookup::Absent, |token| Lookup::Found(Credential::bearer(token)))
///     }
/// }
/// # let realm = tower_keycloak_testkit::FakeRealm::start().await;
/// # let config = realm.config();
///
/// let auth = AuthLayer::new(Validator::new(&config)?);
/// let auth = auth.source(ProxyHeader);
/// # Ok(()) }
/// ```
#[async_trait]
pub trait CredentialSource: Send + Sync + 'static {
    /// Looks for the credential without waiting. It may be called more than once for a request.
    fn find<'r>(&self, request: &'r request::Parts) -> Lookup<'r>;

    /// Fetches the token after `find` has returned [`Lookup::Later`]. Return `None` if the request
    /// turns out to have no credential.
    async fn fetch(
        &self,
        request: &mut request::Parts,
        response: &mut Amendments,
    ) -> Result<Option<SecretString>, Refusal> {
        let _ = (request, response);
        Ok(None)
    }

    /// Fetches a replacement after the verifier has refused the fetched token with a 401. It is
    /// called at most once for a request.
    ///
    /// An error refuses the request. The default implementation returns the verifier's `refusal`.
    async fn fetch_again(
        &self,
        request: &mut request::Parts,
        response: &mut Amendments,
        refusal: Refusal,
    ) -> Result<Option<SecretString>, Refusal> {
        let _ = (request, response);
        Err(refusal)
    }

    /// Whether all that `find` finds is the `Authorization` header's bearer token, which can be
    /// read there again and need not be kept.
    #[doc(hidden)]
    fn finds_bearer_header_only(&self) -> bool {
        false
    }
}

/// The result of [`CredentialSource::find`].
#[derive(Debug)]
#[non_exhaustive]
pub enum Lookup<'r> {
    /// The request has this credential.
    Found(Credential<'r>),
    /// The request has no credential.
    Absent,
    /// The request must be refused, for example because it has two credentials.
    Refused(Refusal),
    /// The source has to wait for the credential, so the layer calls [`CredentialSource::fetch`].
    Later,
}

type Amendment = Box<dyn FnOnce(&mut response::Parts) + Send>;

/// The changes that a [`CredentialSource`] makes to the response, such as setting a cookie.
#[derive(Default)]
pub struct Amendments(Vec<Amendment>);

impl Amendments {
    /// Adds a change. It also applies to the response of a refusal, which has its [`Refusal`] in
    /// the extensions.
    pub fn push(&mut self, change: impl FnOnce(&mut response::Parts) + Send + 'static) {
        self.0.push(Box::new(change));
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn apply(self, response: &mut response::Parts) {
        self.0.into_iter().for_each(|change| change(response));
    }
}

impl fmt::Debug for Amendments {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Amendments").finish_non_exhaustive()
    }
}

/// The default source: `Authorization: Bearer`, in any letter case. Other schemes count as no
/// credential.
pub(crate) struct BearerHeader;

impl CredentialSource for BearerHeader {
    fn find<'r>(&self, request: &'r request::Parts) -> Lookup<'r> {
        match authorization(request, "Bearer") {
            Ok(Some(token)) => Lookup::Found(Credential::bearer(token)),
            Ok(None) => Lookup::Absent,
            Err(refusal) => Lookup::Refused(refusal),
        }
    }

    fn finds_bearer_header_only(&self) -> bool {
        true
    }
}

/// What the `Authorization` header has under this scheme.
#[inline]
pub(crate) fn authorization<'r>(
    request: &'r request::Parts,
    scheme: &str,
) -> Result<Option<&'r [u8]>, Refusal> {
    let mut values = request.headers.get_all(AUTHORIZATION).iter();
    match (values.next(), values.next()) {
        (value, None) => Ok(value.and_then(|value| after_scheme(value.as_bytes(), scheme))),
        _ => Err(Refusal::new(Cause::SeveralCredentials)
            .with_detail("more than one Authorization header")),
    }
}

/// Works on bytes: checking a whole token for ASCII would cost more than its cache look-up.
#[inline]
pub(crate) fn after_scheme<'v>(value: &'v [u8], scheme: &str) -> Option<&'v [u8]> {
    let (start, rest) = value.trim_ascii().split_at_checked(scheme.len())?;
    let is_whole_word = rest.first().is_none_or(u8::is_ascii_whitespace);
    (is_whole_word && start.eq_ignore_ascii_case(scheme.as_bytes())).then(|| rest.trim_ascii())
}
