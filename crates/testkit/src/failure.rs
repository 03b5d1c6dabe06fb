use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};

use crate::gaps::not_implemented;

/// An error reply, in one of Keycloak's shapes.
#[derive(Debug)]
pub(crate) struct Failure(pub(crate) u16, pub(crate) Value);

pub(crate) type Outcome<T> = Result<T, Failure>;

impl Failure {
    pub(crate) fn oauth(status: u16, error: &str, description: &str) -> Self {
        Self(
            status,
            json!({"error": error, "error_description": description}),
        )
    }

    pub(crate) fn invalid_grant(description: &str) -> Self {
        Self::oauth(400, "invalid_grant", description)
    }

    pub(crate) fn unimplemented(what: &str) -> Self {
        Self::plain(501, &not_implemented(what))
    }

    /// Not 501, since OAuth clients read the words only of a 4xx.
    pub(crate) fn unimplemented_grant(what: &str) -> Self {
        Self::oauth(400, "unsupported_grant_type", &not_implemented(what))
    }

    pub(crate) fn plain(status: u16, error: &str) -> Self {
        Self(status, json!({"error": error}))
    }

    pub(crate) fn message(status: u16, message: &str) -> Self {
        Self(status, json!({"errorMessage": message}))
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.0).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        (status, Json(self.1)).into_response()
    }
}
