//! A JSON request body whose rejection is one of our refusals.

use std::ops::Deref;

use axum::Json;
use axum::extract::rejection::JsonRejection;
use axum::extract::{FromRequest, Request};
use http::StatusCode;
use serde::de::DeserializeOwned;
use tower_keycloak_core::{Cause, Refusal};

/// serde quotes the value that it could not use, and that may be as long as the body.
const MAX_MESSAGE_BYTES: usize = 500;

/// Extracts a JSON body, as [`axum::Json`] does, and refuses a bad one with this library's error
/// body, `{"error": "…"}`, in place of axum's plain text.
///
/// A body over axum's limit gets 413. Every other unusable body gets 400, with a message that says
/// what is wrong and where. The log never has that message, because it may quote the body.
///
/// Requires the `axum` feature, which is on by default.
///
/// ```
/// use axum::{Router, routing::post};
/// use tower_keycloak::JsonBody;
///
/// #[derive(serde::Deserialize)]
/// struct NewNote {
///     text: String,
/// }
///
/// async fn add_note(JsonBody(note): JsonBody<NewNote>) -> String {
///     note.text
/// }
///
/// let app: Router = Router::new().route("/notes", post(add_note));
/// ```
#[derive(Debug, Clone, Copy)]
#[doc(alias = "Json", alias = "JsonRejection")]
pub struct JsonBody<T>(pub T);

impl<T> Deref for JsonBody<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T: DeserializeOwned, S: Send + Sync> FromRequest<S> for JsonBody<T> {
    type Rejection = Refusal;

    async fn from_request(request: Request, state: &S) -> Result<Self, Refusal> {
        let Json(value) = Json::from_request(request, state).await.map_err(refusal)?;
        Ok(Self(value))
    }
}

fn refusal(rejection: JsonRejection) -> Refusal {
    if rejection.status() == StatusCode::PAYLOAD_TOO_LARGE {
        return Refusal::new(Cause::BodyTooLarge);
    }
    let mut message = rejection.body_text();
    message.truncate(message.floor_char_boundary(MAX_MESSAGE_BYTES));
    Refusal::new(Cause::BadRequest)
        .with_message(message)
        .with_detail("the body is not the JSON that the route takes")
}
