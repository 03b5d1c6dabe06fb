use axum::extract::rejection::RawPathParamsRejection;
use axum::extract::{FromRequestParts, RawPathParams};
use futures_util::FutureExt;
use http::request::Parts;
use tower_keycloak_core::{Cause, Refusal};

/// Reads an axum path parameter, percent-decoded once, as the handler's `Path` will see it. Returns
/// `None` if the path is not UTF-8.
pub fn path_parameter<T>(
    request: &mut Parts,
    name: &str,
    read: impl FnOnce(&str) -> T,
) -> Result<Option<T>, Refusal> {
    // The extractor only reads an extension, so it never waits.
    let parameters = RawPathParams::from_request_parts(request, &()).now_or_never();
    if let Some(Err(RawPathParamsRejection::InvalidUtf8InPathParam(_))) = parameters {
        return Ok(None);
    }
    let mut parameters = parameters.iter().flatten().flatten();
    match parameters.find(|(own, _)| *own == name) {
        Some((_, value)) => Ok(Some(read(value))),
        None => Err(Refusal::new(Cause::Misconfigured)
            .with_detail(format!("the route has no path parameter `{name}`"))),
    }
}
