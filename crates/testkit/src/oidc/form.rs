//! The forms that clients post, and who posted them.

use axum::http::header::AUTHORIZATION;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use percent_encoding::percent_decode_str;
use serde::Deserialize;

use crate::failure::{Failure, Outcome};
use crate::model::{Client, Realm};
use crate::server::Call;

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct ClientForm {
    client_id: String,
    client_secret: Option<String>,
    client_assertion: Option<String>,
    pub(super) grant_type: String,
    pub(super) scope: Option<String>,
    pub(super) username: String,
    pub(super) password: String,
    pub(super) refresh_token: String,
    pub(super) token: String,
    pub(super) code: String,
    pub(super) redirect_uri: String,
    pub(super) code_verifier: String,
    pub(super) subject_token: String,
    pub(super) subject_token_type: String,
    pub(super) requested_token_type: Option<String>,
    pub(super) audience: Option<String>,
}

impl ClientForm {
    pub(super) fn scope(&self) -> &str {
        self.scope.as_deref().unwrap_or_default()
    }

    pub(super) fn authenticate(&self, call: &Call, realm: &Realm) -> Outcome<Client> {
        if !realm.settings.enabled {
            return Err(Failure::oauth(403, "access_denied", "Realm not enabled"));
        }
        if self.client_assertion.is_some() {
            return Err(Failure::unimplemented_grant(
                "client authentication by a signed JWT",
            ));
        }
        let (id, secret) =
            basic(call).unwrap_or((self.client_id.clone(), self.client_secret.clone()));
        let refuse =
            |error| Failure::oauth(401, error, "Invalid client or Invalid client credentials");
        let client = realm
            .client(&id)
            .filter(|client| client.enabled)
            .ok_or_else(|| refuse("invalid_client"))?;
        if client.public_client || secret.is_some() && secret == client.secret {
            return Ok(client.clone());
        }
        Err(refuse("unauthorized_client"))
    }
}

fn basic(call: &Call) -> Option<(String, Option<String>)> {
    let encoded = call.header(AUTHORIZATION)?.strip_prefix("Basic ")?;
    let pair = String::from_utf8(STANDARD.decode(encoded).ok()?)
        .ok()?
        .replace('+', " ");
    let (id, secret) = pair.split_once(':')?;
    let decoded = |half| percent_decode_str(half).decode_utf8_lossy().into_owned();
    Some((decoded(id), Some(decoded(secret))))
}
