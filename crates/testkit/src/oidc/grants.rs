//! The endpoints that issue and end tokens.

use aws_lc_rs::digest::{SHA256, digest};
use axum::http::StatusCode;
use axum::{Form, Json};
use serde_json::Value;

use super::exchange::{self, exchange};
use super::form::ClientForm;
use super::inspect::Issued;
use super::issue::Grant;
use crate::failure::{Failure, Outcome};
use crate::keys::encode;
use crate::model::{Client, Realm, User};
use crate::server::Call;

/// Whom a grant turned out to be for.
struct Subject {
    user: User,
    session_id: Option<String>,
    scope: String,
    nonce: Option<String>,
}

pub(super) async fn token(call: Call, Form(form): Form<ClientForm>) -> Outcome<Json<Value>> {
    call.in_realm(|realm, issuer| {
        if let Some(reply) = realm.prepared_codes.remove(&form.code) {
            return Ok(Json(reply));
        }
        let client = form.authenticate(&call, realm)?;
        if let Some(scope) = form
            .scope
            .as_ref()
            .filter(|scope| !realm.allows_scope(&client, scope))
        {
            return Err(Failure::oauth(
                400,
                "invalid_scope",
                &format!("Invalid scopes: {scope}"),
            ));
        }
        if call.head.headers.contains_key("dpop") {
            realm.gaps.note("binding a token to a DPoP proof");
        }
        let (subject, events) = match form.grant_type.as_str() {
            "password" => (
                password(realm, &client, &form),
                Some(["LOGIN", "LOGIN_ERROR"]),
            ),
            "client_credentials" => (
                service_account(realm, &client, &form),
                Some(["CLIENT_LOGIN", "CLIENT_LOGIN_ERROR"]),
            ),
            "authorization_code" => (
                redeem_code(realm, &client, &form),
                Some(["CODE_TO_TOKEN", "CODE_TO_TOKEN_ERROR"]),
            ),
            // A stock realm stores no event of a refresh.
            "refresh_token" => (refresh(realm, issuer, &client, &form), None),
            exchange::GRANT_TYPE => return exchange(realm, issuer, &client, &form).map(Json),
            other if other.starts_with("urn:") => return Err(Failure::unimplemented_grant(other)),
            _ => {
                return Err(Failure::oauth(
                    400,
                    "unsupported_grant_type",
                    "Unsupported grant_type",
                ));
            }
        };
        match (&subject, events) {
            (
                Ok(Subject {
                    user, session_id, ..
                }),
                Some([kind, _]),
            ) => {
                let user_id = Some(user.id.clone());
                realm.record_event_of(kind, &client.client_id, user_id, session_id.clone());
            }
            (Err(_), Some([_, kind])) => {
                let session_id = realm
                    .codes
                    .get(&form.code)
                    .map(|code| code.session_id.clone());
                realm.record_event_of(kind, &client.client_id, None, session_id);
            }
            (_, None) => {}
        }
        let subject = subject?;
        let grant = Grant {
            issuer,
            client: &client,
            user: &subject.user,
            session_id: subject.session_id.as_deref(),
            scope: &subject.scope,
        };
        Ok(Json(grant.issue(realm, subject.nonce)))
    })
}

/// The user with this name and password, or Keycloak's words for why not.
pub(super) fn log_in(realm: &Realm, login: &str, password: &str) -> Result<User, &'static str> {
    let user = realm
        .users
        .iter()
        .find(|user| user.is_called(login) && user.has_password(password));
    let is_set_up = |user: &User| !user.has_actions_to_take() && realm.profile.is_filled_in(user);
    match user {
        None => Err("Invalid user credentials"),
        Some(user) if !realm.is_enabled(user) => Err("Account disabled"),
        Some(user) if !is_set_up(user) && realm.settings.realm != "master" => {
            Err("Account is not fully set up")
        }
        Some(user) => Ok(user.clone()),
    }
}

fn password(realm: &mut Realm, client: &Client, form: &ClientForm) -> Outcome<Subject> {
    if !client.direct_access_grants_enabled {
        return Err(Failure::oauth(
            400,
            "unauthorized_client",
            "Client not allowed for direct access grants",
        ));
    }
    let user = log_in(realm, &form.username, &form.password).map_err(Failure::invalid_grant)?;
    Ok(Subject {
        session_id: Some(realm.start_session(&user.id)),
        user,
        scope: form.scope().into(),
        nonce: None,
    })
}

fn service_account(realm: &Realm, client: &Client, form: &ClientForm) -> Outcome<Subject> {
    let account = realm
        .service_account(&client.client_id)
        .filter(|_| client.service_accounts_enabled);
    let missing = || {
        Failure::oauth(
            401,
            "unauthorized_client",
            "Client not enabled to retrieve service account",
        )
    };
    Ok(Subject {
        user: account.ok_or_else(missing)?.clone(),
        session_id: None,
        scope: form.scope().into(),
        nonce: None,
    })
}

fn redeem_code(realm: &mut Realm, client: &Client, form: &ClientForm) -> Outcome<Subject> {
    let not_valid = || Failure::invalid_grant("Code not valid");
    let code = realm
        .codes
        .get_mut(&form.code)
        .filter(|code| code.client_id == client.client_id)
        .ok_or_else(not_valid)?;
    let session = realm
        .sessions
        .get_mut(&code.session_id)
        .ok_or_else(not_valid)?;
    if std::mem::replace(&mut code.is_spent, true) {
        session.clients.remove(&client.client_id);
        return Err(not_valid());
    }
    if code.redirect_uri != form.redirect_uri {
        return Err(Failure::invalid_grant("Incorrect redirect_uri"));
    }
    let challenge = encode(digest(&SHA256, form.code_verifier.as_bytes()));
    if code
        .challenge
        .as_ref()
        .is_some_and(|expected| *expected != challenge)
    {
        return Err(Failure::invalid_grant(
            "PKCE verification failed: Code mismatch",
        ));
    }
    Ok(Subject {
        user: realm
            .users
            .iter()
            .find(|user| user.id == session.user_id)
            .ok_or_else(not_valid)?
            .clone(),
        session_id: Some(code.session_id.clone()),
        scope: code.scope.clone(),
        nonce: code.nonce.clone(),
    })
}

fn refresh_token(realm: &Realm, issuer: &str, client: &Client, token: &str) -> Outcome<Issued> {
    let issued = Issued::read(realm, token).filter(|issued| issued.typ == "Refresh");
    let issued = issued.ok_or_else(|| Failure::invalid_grant("Invalid refresh token"))?;
    if issued.iss != issuer {
        return Err(Failure::invalid_grant(&format!(
            "Invalid token issuer. Expected '{issuer}'"
        )));
    }
    if issued.azp != client.client_id {
        return Err(Failure::invalid_grant(
            "Invalid refresh token. Token client and authorized client don't match",
        ));
    }
    Ok(issued)
}

fn refresh(
    realm: &mut Realm,
    issuer: &str,
    client: &Client,
    form: &ClientForm,
) -> Outcome<Subject> {
    let issued = refresh_token(realm, issuer, client, &form.refresh_token)?;
    if issued.exp < realm.clock.seconds() {
        return Err(Failure::invalid_grant("Token is not active"));
    }
    let session = issued
        .sid
        .as_ref()
        .and_then(|sid| realm.sessions.get_mut(sid));
    let session = session.ok_or_else(|| Failure::invalid_grant("Session not active"))?;
    let newest = session.clients.get(&client.client_id);
    let newest =
        newest.ok_or_else(|| Failure::invalid_grant("Session doesn't have required client"))?;
    if realm.settings.revoke_refresh_token && *newest != issued.jti {
        session.clients.remove(&client.client_id);
        return Err(Failure::invalid_grant(
            "Maximum allowed refresh token reuse exceeded",
        ));
    }
    if realm.has_left_organization(issued.sid.as_deref(), &client.client_id) {
        return Err(Failure::invalid_grant("Invalid organization"));
    }
    let user = issued
        .sub
        .as_ref()
        .and_then(|id| realm.user(id))
        .filter(|user| realm.is_enabled(user));
    Ok(Subject {
        user: user
            .ok_or_else(|| Failure::invalid_grant("User disabled"))?
            .clone(),
        scope: issued.scope,
        nonce: None,
        session_id: issued.sid,
    })
}

pub(super) async fn logout(call: Call, Form(form): Form<ClientForm>) -> Outcome<StatusCode> {
    call.in_realm(|realm, issuer| {
        let client = form.authenticate(&call, realm)?;
        let issued = refresh_token(realm, issuer, &client, &form.refresh_token)?;
        let session_id = issued.sid.unwrap_or_default();
        realm.record_user_event("LOGOUT", &client.client_id, &session_id);
        realm.end_session(&session_id, issuer);
        Ok(StatusCode::NO_CONTENT)
    })
}

/// The mock revokes refresh tokens only.
pub(super) async fn revoke(call: Call, Form(form): Form<ClientForm>) -> Outcome<StatusCode> {
    call.in_realm(|realm, issuer| {
        let client = form.authenticate(&call, realm)?;
        if Issued::read(realm, &form.token).is_some_and(|token| token.typ == "Bearer") {
            realm.gaps.note("revoking an access token");
        }
        let issued = refresh_token(realm, issuer, &client, &form.token);
        let session_id = issued
            .map_err(|_| Failure::oauth(200, "invalid_token", "Invalid token"))?
            .sid
            .unwrap_or_default();
        realm.record_user_event("REVOKE_GRANT", &client.client_id, &session_id);
        realm
            .sessions
            .entry(session_id)
            .and_modify(|session| drop(session.clients.remove(&client.client_id)));
        Ok(StatusCode::OK)
    })
}
