//! Rewrites a refusal's response on the way out, as the layer's settings ask.
//!
//! Guards and extractors render the default response and leave their refusal in its extensions, so
//! none of the layer's settings has to travel in with a request. Headers that were added by layers
//! in between are kept.

use std::sync::Arc;

use axum_core::body::Body;
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, WWW_AUTHENTICATE};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Response, StatusCode};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use tower_keycloak_core::internal::{challenge, default_body};
use tower_keycloak_core::{Cause, Refusal};

use super::Settings;
use crate::source::authorization;

const DPOP_ALGORITHMS: (&str, &str) = (
    "algs",
    "ES256 ES384 ES512 EdDSA PS256 PS384 PS512 RS256 RS384 RS512",
);
const GRPC_MESSAGE: &AsciiSet = &CONTROLS.add(b'%');

#[derive(Default)]
pub(super) struct Finish {
    /// Set only if the settings change a refusal's response, so that the usual request touches no
    /// shared reference count.
    settings: Option<Arc<Settings>>,
    is_grpc: bool,
    sent_dpop: bool,
}

impl Finish {
    #[inline]
    pub(super) fn new(settings: &Arc<Settings>) -> Self {
        let matters = settings.renderer.is_some()
            || settings.dpop.is_some()
            || settings.metadata_url.is_some();
        Self {
            settings: matters.then(|| settings.clone()),
            ..Self::default()
        }
    }

    #[inline]
    pub(super) fn of(settings: &Arc<Settings>, request: &Parts) -> Self {
        let is_grpc = |content_type: &HeaderValue| {
            content_type == "application/grpc"
                || content_type.as_bytes().starts_with(b"application/grpc+")
        };
        Self {
            is_grpc: settings.grpc && request.headers.get(CONTENT_TYPE).is_some_and(is_grpc),
            sent_dpop: settings.dpop.is_some()
                && matches!(authorization(request, "DPoP"), Ok(Some(_))),
            ..Self::new(settings)
        }
    }

    #[inline]
    pub(super) fn apply(&self, response: Response<Body>) -> Response<Body> {
        if self.settings.is_none() && !self.is_grpc {
            return response;
        }
        self.reword(response)
    }

    fn reword(&self, mut response: Response<Body>) -> Response<Body> {
        let Some(refusal) = response.extensions().get::<Refusal>().cloned() else {
            return response;
        };
        let renderer = self
            .settings
            .as_ref()
            .and_then(|settings| settings.renderer.as_ref());
        if let Some(settings) = &self.settings {
            self.challenge_anew(settings, &refusal, response.headers_mut());
        }
        if renderer.is_none() && !self.is_grpc {
            return response;
        }
        let mut response = response.map(|_| default_body(&refusal));
        response.headers_mut().remove(CONTENT_LENGTH);
        response.headers_mut().remove(CONTENT_ENCODING);
        match renderer {
            Some(renderer) if !self.is_grpc => renderer(&refusal, &mut response),
            _ => as_grpc(&refusal, &mut response),
        }
        response.map(Body::from)
    }

    fn challenge_anew(&self, settings: &Settings, refusal: &Refusal, headers: &mut HeaderMap) {
        let metadata = settings
            .metadata_url
            .as_deref()
            .map(|url| ("resource_metadata", url));
        let bearer = || challenge(refusal, "Bearer", metadata.as_slice());
        let dpop = || {
            challenge(
                refusal,
                "DPoP",
                &[&[DPOP_ALGORITHMS], metadata.as_slice()].concat(),
            )
        };
        let challenges = match &settings.dpop {
            Some(rules) if rules.is_required() || self.sent_dpop => [dpop(), None],
            Some(_) if refusal.cause() == Cause::MissingCredential => [bearer(), dpop()],
            _ => [bearer(), None],
        };
        headers.remove(WWW_AUTHENTICATE);
        headers.extend(
            challenges
                .into_iter()
                .flatten()
                .map(|value| (WWW_AUTHENTICATE, value)),
        );
    }
}

/// A "trailers-only" reply: 200, no body, and the status in the headers.
fn as_grpc(refusal: &Refusal, response: &mut Response<String>) {
    let code: u16 = match refusal.status().as_u16() {
        400 => 3,       // INVALID_ARGUMENT
        401 => 16,      // UNAUTHENTICATED
        403 => 7,       // PERMISSION_DENIED
        404 => 5,       // NOT_FOUND
        409 => 6,       // ALREADY_EXISTS
        413 | 429 => 8, // RESOURCE_EXHAUSTED
        503 => 14,      // UNAVAILABLE
        _ => 13,        // INTERNAL
    };
    *response.status_mut() = StatusCode::OK;
    response.body_mut().clear();
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    headers.insert("grpc-status", code.into());
    if let Ok(message) = utf8_percent_encode(refusal.message(), GRPC_MESSAGE)
        .to_string()
        .try_into()
    {
        headers.insert("grpc-message", message);
    }
}
