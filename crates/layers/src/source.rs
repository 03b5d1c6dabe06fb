//! Where a request's credential comes from.

use std::fmt;

use async_trait::async_trait;
use http::header::AUTHORIZATION;
use http::{request, response};
use secrecy::SecretString;
use tower_keycloak_core::{Cause, Credential, Refusal};

/// Finds a request's credential for the [`AuthLayer`](crate::AuthLayer).
///
/// Implement it with `#[async_trait]`. A source that only reads the request needs just
/// [`find`](Self::find).
///
/// ```
/// # use http::request::Parts;
/// # use tower_keycloak_core::Credential;
/// # use tower_keycloak_layers::*;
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
/// # let auth = tower_keycloak_layers::AuthLayer::new(tower_keycloak_core::Validator::new(&config)?);
///
/// let auth = auth.source(ProxyHeader);
/// # Ok(()) }
/// ```
#[async_trait]
pub trait CredentialSource: Send + Sync + 'static {
    /// Looks without waiting. It may be called more than once for a request.
    fn find<'r>(&self, request: &'r request::Parts) -> Lookup<'r>;

    /// Gets the token after [`Lookup::Later`]; `None` means that there is none after all.
    async fn fetch(
        &self,
        request: &mut request::Parts,
        response: &mut Amendments,
    ) -> Result<Option<SecretString>, Refusal> {
        let _ = (request, response);
        Ok(None)
    }

    /// Gets another token, once, after the verifier gave a 401 for the fetched one. An error
    /// refuses the request, as the default does with the verifier's own.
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

/// What a [`CredentialSource`] saw.
#[derive(Debug)]
#[non_exhaustive]
pub enum Lookup<'r> {
    /// The credential.
    Found(Credential<'r>),
    /// There is none.
    Absent,
    /// There is something, but it is no good.
    Refused(Refusal),
    /// It takes [`CredentialSource::fetch`].
    Later,
}

type Amendment = Box<dyn FnOnce(&mut response::Parts) + Send>;

/// Changes that a [`CredentialSource`] wants in the response, such as a cookie.
#[derive(Default)]
pub struct Amendments(Vec<Amendment>);

impl Amendments {
    /// Adds a change. It applies to refusals too, which have their [`Refusal`] in the extensions.
    pub fn push(&mut self, change: impl FnOnce(&mut response::Parts) + Send + 'static) {
        self.0.push(Box::new(change));
    }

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
pub(crate) fn after_scheme<'v>(value: &'v [u8], scheme: &str) -> Option<&'v [u8]> {
    let (start, rest) = value.trim_ascii().split_at_checked(scheme.len())?;
    let is_whole_word = rest.first().is_none_or(u8::is_ascii_whitespace);
    (is_whole_word && start.eq_ignore_ascii_case(scheme.as_bytes())).then(|| rest.trim_ascii())
}
