//! CSRF protection. Browsers also send cookies with requests that other sites cause, so a request
//! that changes something must carry the session's CSRF token as well.

use std::convert::Infallible;
use std::future::ready;

use axum::body::{Body, Bytes};
use axum::http::header::CONTENT_TYPE;
use axum::http::request::Parts;
use futures_util::{StreamExt, stream};
use tower_keycloak_core::{Cause, Refusal};
use tower_keycloak_layers::internal::{is_cross_origin, opens_socket};
use tower_keycloak_routes::bad_request;

use super::Site;
use crate::secret::same_secret;

const HEADER: &str = "x-csrftoken";
const FIELD: &str = "csrf_token";
/// The field must be this near the start of a form. The rest streams on to the handler unread.
const FORM_PREFIX_BYTES: usize = 1024 * 1024;

fn forged(detail: &str) -> Refusal {
    Refusal::new(Cause::Csrf).with_detail(detail)
}

impl Site {
    /// Checks a request that was authenticated by a cookie, and returns its whole body.
    pub(super) async fn check_csrf(
        &self,
        request: &Parts,
        body: Body,
        expected: &str,
    ) -> Result<Body, Refusal> {
        if is_cross_origin(request, Some(&self.origin())) {
            return Err(forged("the request came from another origin"));
        }
        // A page cannot put headers on a WebSocket.
        if opens_socket(request) {
            return Ok(body);
        }
        let (sent, body) = match request.headers.get(HEADER) {
            Some(token) => (Some(Bytes::copy_from_slice(token.as_bytes())), body),
            None => form_field(request, body).await?,
        };
        match sent {
            Some(sent) if same_secret(&sent, expected.as_bytes()) => Ok(body),
            Some(_) => Err(forged("the CSRF token is not this session's")),
            None => Err(forged("no X-CSRFToken header and no csrf_token form field")),
        }
    }
}

async fn form_field(request: &Parts, body: Body) -> Result<(Option<Bytes>, Body), Refusal> {
    let content_type = request
        .headers
        .get(CONTENT_TYPE)
        .and_then(|value| value.to_str().ok())
        .unwrap_or_default();
    let boundary = multer::parse_boundary(content_type).ok();
    if boundary.is_none()
        && !content_type
            .to_ascii_lowercase()
            .starts_with("application/x-www-form-urlencoded")
    {
        return Ok((None, body));
    }
    let (mut rest, mut prefix) = (body.into_data_stream().fuse(), Vec::new());
    while prefix.len() < FORM_PREFIX_BYTES
        && let Some(chunk) = rest.next().await
    {
        prefix.extend_from_slice(&chunk.map_err(|_| bad_request("Body could not be read"))?);
    }
    let prefix = Bytes::from(prefix);
    let token = match boundary {
        Some(boundary) => multipart_field(prefix.clone(), boundary).await,
        None => form_urlencoded::parse(&prefix)
            .find(|(name, _)| name == FIELD)
            .map(|(_, value)| value.into_owned().into()),
    };
    Ok((
        token,
        Body::from_stream(stream::once(ready(Ok(prefix))).chain(rest)),
    ))
}

async fn multipart_field(prefix: Bytes, boundary: String) -> Option<Bytes> {
    let mut form =
        multer::Multipart::new(stream::once(ready(Ok::<_, Infallible>(prefix))), boundary);
    loop {
        let field = form.next_field().await.ok()??;
        if field.name() == Some(FIELD) {
            return field.bytes().await.ok();
        }
    }
}
