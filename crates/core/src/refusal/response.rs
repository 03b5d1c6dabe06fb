//! The one place where a refusal becomes a log event and a response.

use http::header::{CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderValue, Response, StatusCode};
use tracing::{Level, field};

use super::{Cause, Refusal, challenge};
use crate::{Principal, observe};

/// Logs the refusal and renders it.
pub fn refuse(refusal: Refusal) -> Response<String> {
    log(&refusal);
    observe::refused(refusal.cause());

    let mut response = Response::new(default_body(&refusal));
    *response.status_mut() = refusal.status();
    let headers = response.headers_mut();
    headers.insert(
        CONTENT_TYPE,
        const { HeaderValue::from_static("application/json") },
    );
    if let Some(challenge) = challenge(&refusal, "Bearer", &[]) {
        headers.insert(WWW_AUTHENTICATE, challenge);
    }
    if refusal.0.retry_after.is_some() || refusal.status() == StatusCode::SERVICE_UNAVAILABLE {
        let seconds = refusal
            .0
            .retry_after
            .unwrap_or_default()
            .as_secs()
            .saturating_add(1);
        headers.insert(RETRY_AFTER, seconds.into());
    }
    response.extensions_mut().insert(refusal);
    response
}

impl Refusal {
    /// Logs the refusal and renders its response: the status, the challenge and the JSON body.
    ///
    /// The layers and axum do this for you. Call it in a framework that is not built on tower.
    pub fn into_http_response(self) -> Response<String> {
        refuse(self)
    }
}

/// `{"error": message}`.
pub fn default_body(refusal: &Refusal) -> String {
    #[derive(serde::Serialize)]
    struct Body<'a> {
        error: &'a str,
    }

    let error = refusal.message();
    serde_json::to_string(&Body { error }).unwrap_or_default()
}

fn log(refusal: &Refusal) {
    let principal = refusal.principal();
    // An event's level must be a constant.
    macro_rules! event {
        ($level:expr) => {
            tracing::event!(
                $level,
                cause = %refusal.cause(),
                detail = refusal.detail().or(refusal.0.message.as_deref()),
                hint = refusal.hint(),
                subject = principal.map(Principal::subject),
                roles_held = principal.map(|principal| field::debug(role_names(principal))),
                roles_needed = refusal.0.needed.as_ref().map(ToString::to_string),
                "request refused"
            )
        };
    }
    if refusal.status().is_server_error() {
        event!(Level::ERROR);
    } else if matches!(refusal.cause(), Cause::MissingCredential | Cause::Expired) {
        event!(Level::INFO);
    } else {
        event!(Level::WARN);
    }
}

fn role_names(principal: &Principal) -> Vec<&str> {
    principal.roles().map(|role| role.name()).collect()
}

#[cfg(feature = "axum")]
impl axum_core::response::IntoResponse for Refusal {
    fn into_response(self) -> axum_core::response::Response {
        refuse(self).map(Into::into)
    }
}
