//! Lets CORS preflights past guards, and nothing that only looks like one.
//!
//! Anyone can send a preflight's headers, with a good token too. So a request either skips the
//! guards or has a principal, never both, in whatever order the layers are nested.

use http::Method;
use http::header::{ACCESS_CONTROL_REQUEST_METHOD, ORIGIN};
use http::request::Parts;
use tower_keycloak_core::internal::Unidentified;
use tower_keycloak_core::{Cause, Principal, Refusal};

/// Left in the extensions by a guard that let a preflight through unchecked.
#[derive(Clone)]
struct SkippedGuard;

pub(crate) fn looks_like_preflight(request: &Parts) -> bool {
    request.method == Method::OPTIONS
        && request.headers.contains_key(ORIGIN)
        && request.headers.contains_key(ACCESS_CONTROL_REQUEST_METHOD)
}

/// Whether an auth layer let it through as a preflight, and it has been neither given a principal
/// nor rewritten since.
pub fn is_allowed_preflight(request: &Parts) -> bool {
    looks_like_preflight(request)
        && request.extensions.get() == Some(&Unidentified::Preflight)
        && request.extensions.get::<Principal>().is_none()
}

/// Returns whether a guard lets the request through unchecked, and records that in the request.
pub(crate) fn skip_guard(request: &mut Parts) -> bool {
    let skips = is_allowed_preflight(request);
    if skips {
        request.extensions.insert(SkippedGuard);
    }
    skips
}

/// Refuses a principal if a guard further out has let its request through unchecked.
pub(crate) fn require_no_skipped_guard(
    request: &Parts,
    principal: &Principal,
) -> Result<(), Refusal> {
    if request.extensions.get::<SkippedGuard>().is_none() {
        return Ok(());
    }
    Err(Refusal::new(Cause::Forbidden)
        .with_detail("the request passed a guard as a CORS preflight, and then showed a credential")
        .with_principal(principal))
}
