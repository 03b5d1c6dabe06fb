//! The userinfo endpoint (OpenID Connect Core, section 5.3).

use http::{Method, StatusCode};
use serde::{Deserialize, Deserializer};
use serde_json::{Map, Value};
use tower_keycloak_claims::Claim;

use super::GrantErrorKind::{InvalidGrant, Misconfigured};
use super::{GrantError, OAuthClient, OAuthError, parse};
use crate::jose::{Jws, is_encrypted, with_unverified_claims};

/// The claims about a user that [`OAuthClient::userinfo`] returns.
#[derive(Debug, Clone, Deserialize)]
#[non_exhaustive]
pub struct UserInfo {
    /// The user's id within the realm (`sub`).
    #[serde(rename = "sub")]
    pub subject: String,
    /// The user name (`preferred_username`).
    #[serde(rename = "preferred_username", default, deserialize_with = "text")]
    pub username: Option<String>,
    /// The e-mail address, whether or not it is verified.
    #[serde(default, deserialize_with = "text")]
    pub email: Option<String>,
    /// Whether Keycloak says that the e-mail address is verified.
    #[serde(default, deserialize_with = "flag")]
    pub email_verified: bool,
    /// Every other claim.
    #[serde(flatten)]
    pub other_claims: Map<String, Value>,
}

impl OAuthClient {
    /// Fetches the token's user from the OpenID Connect userinfo endpoint.
    ///
    /// The token needs the `openid` scope. A response whose subject is not the token's is an error.
    pub async fn userinfo(&self, access_token: &str) -> Result<UserInfo, GrantError> {
        if !access_token.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(InvalidGrant.because("that is not an access token"));
        }
        let realm = self.realm.for_token(access_token);
        let request = realm.request(Method::GET, &["userinfo"]);
        let reply = realm.transport.send(request.bearer_auth(access_token));
        let reply = reply.await?;
        let words = || OAuthError::aside(&reply);
        let user = match reply.status {
            StatusCode::OK => read(&reply.body)?,
            StatusCode::UNAUTHORIZED => {
                return Err(InvalidGrant.because(format!("userinfo refused the token{}", words())));
            }
            StatusCode::FORBIDDEN => {
                let detail = format!("userinfo needs a token with the `openid` scope{}", words());
                return Err(Misconfigured.because(detail));
            }
            _ => return Err(GrantError::from_reply(&reply, realm)),
        };
        let is_another = with_unverified_claims(access_token.as_bytes(), |claims| {
            Some(claims.text("sub")? != user.subject)
        });
        if is_another == Some(true) {
            return Err(InvalidGrant.because("userinfo's `sub` is not the token's"));
        }
        Ok(user)
    }
}

/// A signed response came straight from Keycloak, as a plain one does, so its signature is not
/// checked.
fn read(body: &[u8]) -> Result<UserInfo, GrantError> {
    if is_encrypted(body) {
        return Err(Misconfigured.because(
            "userinfo is encrypted; clear \"User info response encryption key management \
             algorithm\" on the client's Advanced tab",
        ));
    }
    let signed = (!body.trim_ascii_start().starts_with(b"{")).then(|| Jws::split(body)?.payload());
    match signed {
        Some(Ok(payload)) => parse(payload.as_bytes()),
        _ => parse(body),
    }
}

/// A mapper can give a claim any type, and one of the wrong type must not fail the others.
fn text<'de, D: Deserializer<'de>>(from: D) -> Result<Option<String>, D::Error> {
    Ok(Value::deserialize(from)?.as_str().map(Into::into))
}

fn flag<'de, D: Deserializer<'de>>(from: D) -> Result<bool, D::Error> {
    Ok(Claim::new(&Value::deserialize(from)?.to_string()).is_true())
}
