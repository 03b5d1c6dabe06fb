//! Reads small request bodies. Errors name the field and never quote it: it may be a password.

use std::fmt;

use axum::body::{Body, Bytes};
use axum::extract::{FromRequest, Request};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use serde_json::{Map, Value};
use tower_keycloak_core::{Cause, Refusal};

const MAX_JSON_BYTES: usize = 64 * 1024;

/// Returns a refusal with status 400 and this message.
pub fn bad_request(message: impl Into<String>) -> Refusal {
    Refusal::new(Cause::BadRequest).with_message(message)
}

async fn read(body: Body, limit: usize) -> Result<Bytes, Refusal> {
    match Limited::new(body, limit).collect().await {
        Ok(collected) => Ok(collected.to_bytes()),
        Err(error) if error.is::<LengthLimitError>() => {
            Err(Refusal::new(Cause::BodyTooLarge)
                .with_message(format!("Body is over {limit} bytes")))
        }
        Err(_) => Err(bad_request("Body could not be read")),
    }
}

/// An extractor for a body that is one JSON object of up to 64 KiB.
pub struct JsonFields(Map<String, Value>);

impl JsonFields {
    /// Returns each field's name and value.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &Value)> {
        self.0.iter().map(|(name, value)| (name.as_str(), value))
    }

    /// Returns a field that must be a string, not blank and without NUL. Otherwise the error is a
    /// 400.
    pub fn text(&self, name: &str) -> Result<&str, Refusal> {
        let problem = match self.0.get(name) {
            Some(Value::String(text)) if text.contains('\0') => "must not contain NUL",
            Some(Value::String(text)) if !text.trim().is_empty() => return Ok(text),
            Some(Value::String(_)) => "must not be empty",
            None | Some(Value::Null) => "is missing",
            Some(_) => "must be a string",
        };
        Err(bad_request(format!("Field `{name}` {problem}")))
    }
}

impl<S: Sync> FromRequest<S> for JsonFields {
    type Rejection = Refusal;

    async fn from_request(request: Request, _: &S) -> Result<Self, Refusal> {
        let bytes = read(request.into_body(), MAX_JSON_BYTES).await?;
        let without_mark = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);
        serde_json::from_slice(without_mark)
            .map(Self)
            .map_err(|error| {
                let (line, column) = (error.line(), error.column());
                bad_request(format!(
                    "Body is not a JSON object in UTF-8 (line {line}, column {column})"
                ))
            })
    }
}

impl fmt::Debug for JsonFields {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.0.keys()).finish()
    }
}
