//! Reads back the tokens that the realm issued.

use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::{Form, Json};
use serde::Deserialize;
use serde_json::{Value, json};

use super::exchange::EXCHANGED_ID_PREFIX;
use super::form::ClientForm;
use super::issue::{Grant, has_audience};
use super::mappers::Target;
use crate::failure::{Failure, Outcome};
use crate::keys::decode;
use crate::model::{Realm, User};
use crate::server::Call;
use crate::token::BUILT_ID_PREFIX;

#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Issued {
    pub(crate) iss: String,
    pub(crate) typ: String,
    pub(crate) azp: String,
    pub(crate) jti: String,
    pub(crate) exp: u64,
    iat: u64,
    pub(crate) sub: Option<String>,
    pub(crate) sid: Option<String>,
    pub(crate) scope: String,
    #[serde(skip)]
    pub(super) all: Value,
}

impl Issued {
    /// The claims, if one of the realm's keys signed them.
    pub(super) fn read(realm: &Realm, token: &str) -> Option<Self> {
        let (signed, signature) = token.rsplit_once('.')?;
        let signature = decode(signature)?;
        let mut keys = realm
            .keys
            .iter()
            .map(|key| &**key)
            .chain([&realm.refresh_key]);
        keys.find(|key| key.made(signed.as_bytes(), &signature))?;
        let all: Value = serde_json::from_slice(&decode(signed.split_once('.')?.1)?).ok()?;
        Some(Self {
            all: all.clone(),
            ..Self::deserialize(all).ok()?
        })
    }

    fn is_openid(&self) -> bool {
        self.scope.split(' ').any(|scope| scope == "openid")
    }

    fn is_current(&self, realm: &Realm, issuer: &str) -> bool {
        self.iss == issuer && self.typ != "Refresh" && realm.clock.seconds() <= self.exp
    }

    /// The user, while they are enabled and the token's client takes part in their session.
    fn user<'r>(&self, realm: &'r Realm) -> Option<&'r User> {
        let client = realm.client(&self.azp).filter(|client| client.enabled)?;
        if self.iat < client.not_before.max(realm.settings.not_before) {
            return None;
        }
        let is_exchanged = self.jti.starts_with(EXCHANGED_ID_PREFIX);
        let user = match (&self.sid, &self.sub) {
            (Some(sid), _) => {
                let session = realm.sessions.get(sid);
                let session =
                    session.filter(|s| is_exchanged || s.clients.contains_key(&self.azp))?;
                realm.user(&session.user_id)
            }
            (None, Some(subject)) if is_exchanged => realm.user(subject),
            (None, _) => realm.service_account(&self.azp),
        };
        user.filter(|user| realm.is_enabled(user))
    }

    /// What would issue the same token now.
    fn grant<'a>(&'a self, realm: &'a Realm) -> Option<Grant<'a>> {
        Some(Grant {
            issuer: &self.iss,
            client: realm.client(&self.azp)?,
            user: self.user(realm)?,
            session_id: self.sid.as_deref(),
            scope: &self.scope,
        })
    }
}

/// A token that Keycloak itself would take, with its user.
pub(crate) fn live_token<'r>(
    realm: &'r Realm,
    issuer: &str,
    token: &str,
) -> Option<(Issued, &'r User)> {
    let issued = Issued::read(realm, token).filter(|issued| issued.is_current(realm, issuer))?;
    let user = issued.user(realm)?;
    Some((issued, user))
}

pub(super) async fn introspect(call: Call, Form(form): Form<ClientForm>) -> Outcome<Json<Value>> {
    call.in_realm(|realm, issuer| {
        let asker = form
            .authenticate(&call, realm)
            .map_err(|failure| match failure.0 {
                401 => Failure::oauth(401, "invalid_client", "Client authentication failed."),
                _ => failure,
            })?;
        if asker.public_client {
            return Err(Failure::oauth(403, "invalid_client", "Client not allowed."));
        }
        let answer = current_claims(realm, issuer, &form.token);
        let answer = answer.filter(|claims| has_audience(claims, &asker.client_id));
        if let Some(claims) = &answer
            && realm.has_left_organization(
                claims["sid"].as_str(),
                claims["azp"].as_str().unwrap_or_default(),
            )
        {
            return Err(Failure::oauth(
                400,
                "invalid_request",
                "Failed to introspect token.",
            ));
        }
        let active = answer.is_some();
        let mut answer = answer.unwrap_or_default();
        answer["active"] = json!(active);
        Ok(Json(answer))
    })
}

/// The token's claims, with its user's roles and profile as they are now.
fn current_claims(realm: &Realm, issuer: &str, token: &str) -> Option<Value> {
    let issued = Issued::read(realm, token).filter(|issued| issued.is_current(realm, issuer))?;
    if issued.jti.starts_with(BUILT_ID_PREFIX) {
        return Some(issued.all);
    }
    let grant = issued.grant(realm)?;
    let mut claims = grant.claims(realm, Target::Introspection);
    for kept in ["exp", "iat", "jti", "typ", "aud", "auth_time", "cnf"] {
        if let Some(value) = issued.all.get(kept) {
            claims[kept] = value.clone();
        }
    }
    claims["username"] = json!(grant.user.username);
    claims["client_id"] = json!(issued.azp);
    Some(claims)
}

pub(super) async fn userinfo(call: Call) -> Outcome<Response> {
    call.in_realm(|realm, issuer| {
        Ok(
            match call
                .bearer()
                .and_then(|token| live_token(realm, issuer, token))
            {
                None => StatusCode::UNAUTHORIZED.into_response(),
                Some((issued, _)) if !issued.is_openid() => StatusCode::FORBIDDEN.into_response(),
                Some((issued, _)) => {
                    let claims = issued
                        .grant(realm)
                        .map(|grant| grant.claims(realm, Target::UserInfo));
                    Json(claims).into_response()
                }
            },
        )
    })
}
