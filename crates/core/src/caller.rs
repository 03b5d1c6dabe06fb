//! Reads what the auth layer left in a request's extensions.

use http::Extensions;

use crate::{Cause, Principal, Refusal};

/// Left in place of a [`Principal`], so that an anonymous request can be told from one that no auth
/// layer has seen.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Unidentified {
    /// The layer is optional, and the request had no credential.
    Anonymous,
    /// The layer let a CORS preflight through.
    Preflight,
}

/// The request's principal, or why it has none.
#[inline]
pub fn caller_of(extensions: &Extensions) -> Result<&Principal, Refusal> {
    extensions
        .get()
        .ok_or_else(|| match extensions.get::<Unidentified>() {
            Some(_) => Refusal::new(Cause::MissingCredential),
            None => Refusal::new(Cause::MissingAuthLayer).with_detail(
                "a guard or extractor ran with no AuthLayer outside it; \
             in axum, add the AuthLayer after the routes and guards that need it",
            ),
        })
}

#[cfg(feature = "axum")]
mod extract {
    use axum_core::extract::{FromRequestParts, OptionalFromRequestParts};
    use http::request::Parts;

    use super::caller_of;
    use crate::{Cause, Principal, Refusal};

    impl<S: Sync> FromRequestParts<S> for Principal {
        type Rejection = Refusal;

        async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Self, Refusal> {
            caller_of(&request.extensions).cloned()
        }
    }

    impl<S: Sync> OptionalFromRequestParts<S> for Principal {
        type Rejection = Refusal;

        async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Option<Self>, Refusal> {
            match caller_of(&request.extensions) {
                Err(refusal) if refusal.cause() == Cause::MissingCredential => Ok(None),
                caller => caller.cloned().map(Some),
            }
        }
    }
}
