use std::fmt;
use std::sync::Arc;

use http::HeaderValue;
use http::request::Parts;
use secrecy::{ExposeSecret, SecretString};
use tower_keycloak_core::internal::caller_of;
use tower_keycloak_core::{Cause, Refusal};

use crate::source::authorization;

/// The access token that authenticated a request, for calling other services as the user.
///
/// In axum, take it as a handler argument. It is the token that was verified, whether it came in a
/// header, from another source or from a browser session. Send it only to services that you trust
/// with it, and never put it in a page. Its `Debug` output hides it.
///
/// ```
/// use http::{Request, header::AUTHORIZATION};
/// use tower_keycloak::AccessToken;
///
/// fn invoices(token: AccessToken) -> http::Result<Request<()>> {
///     Request::get("https://billing.example/invoices")
///         .header(AUTHORIZATION, token.bearer_header())
///         .body(())
/// }
/// ```
#[doc(alias = "bearer token", alias = "raw token", alias = "token relay")]
#[derive(Clone)]
pub struct AccessToken {
    token: Arc<SecretString>,
    header: HeaderValue,
}

impl AccessToken {
    /// Returns the token of a request that has passed the auth layer. Use this outside axum.
    ///
    /// # Errors
    ///
    /// Fails with 401 for an anonymous request, and with 500 if no auth layer ran. Fails with 503
    /// if other middleware has replaced the `Authorization` header, or if the principal was made
    /// without a token.
    pub fn of(request: &Parts) -> Result<Self, Refusal> {
        let user = caller_of(&request.extensions)?;
        let scheme = user.bound_key().map_or("Bearer", |_| "DPoP");
        let in_header = authorization(request, scheme).ok().flatten();
        let found = user.access_token(in_header).and_then(|token| {
            let bearer = format!("Bearer {}", token.expose_secret());
            let mut header = HeaderValue::try_from(bearer).ok()?;
            header.set_sensitive(true);
            Some(Self { token, header })
        });
        found.ok_or_else(|| {
            Refusal::new(Cause::Misconfigured)
                .with_detail(
                    "the caller's access token is not in the request: middleware has replaced the \
                     Authorization header, or the principal was made without a token",
                )
                .with_principal(user)
        })
    }

    /// Returns the token itself, for example for a token exchange. Keep it out of logs.
    pub fn expose_token(&self) -> &str {
        self.token.expose_secret()
    }

    /// Returns a value for the `Authorization` header, marked as sensitive.
    ///
    /// The other service will refuse a DPoP-bound token in this form, since only the client that
    /// holds the key can make a proof for it.
    pub fn bearer_header(&self) -> HeaderValue {
        self.header.clone()
    }
}

impl fmt::Debug for AccessToken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AccessToken").finish_non_exhaustive()
    }
}

#[cfg(feature = "axum")]
mod extract {
    use axum_core::extract::{FromRequestParts, OptionalFromRequestParts};

    use super::{AccessToken, Parts, Refusal};
    use crate::extract::unless_anonymous;

    impl<S: Sync> FromRequestParts<S> for AccessToken {
        type Rejection = Refusal;

        async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Self, Refusal> {
            Self::of(request)
        }
    }

    impl<S: Sync> OptionalFromRequestParts<S> for AccessToken {
        type Rejection = Refusal;

        async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Option<Self>, Refusal> {
            unless_anonymous(Self::of(request))
        }
    }
}
