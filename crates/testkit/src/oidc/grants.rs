//! The token endpoint, and logout by refresh token.

use axum::http::StatusCode;
use axum::{Form, Json};
use serde_json::Value;

use super::form::ClientForm;
use super::inspect::Issued;
use super::issue::Grant;
use crate::failure::{Failure, Outcome};
use crate::model::{Client, Realm, User};
use crate::server::Call;

/// Whom a grant turned out to be for.
pub(super) struct Subject {
    pub(super) user: User,
    pub(super) session_id: Option<String>,
    pub(super) openid: bool,
}

pub(super) async fn token(call: Call, Form(form): Form<ClientForm>) -> Outcome<Json<Value>> {
    call.in_realm(|realm, issuer| {
        let client = form.authenticate(&call, realm)?;
        if form.scope.as_deref() == Some("") {
            return Err(Failure::oauth(400, "invalid_scope", "Invalid scopes: "));
        }
        let subject = match form.grant_type.as_str() {
            "password" => password(realm, &client, &form)?,
            "client_credentials" => service_account(realm, &client, &form)?,
            "refresh_token" => refresh(realm, issuer, &client, &form)?,
            _ => {
                return Err(Failure::oauth(
                    400,
                    "unsupported_grant_type",
                    "Unsupported grant_type",
                ));
            }
        };
        let grant = Grant {
            issuer,
            client: &client,
            user: &subject.user,
            session_id: subject.session_id.as_deref(),
            openid: subject.openid,
        };
        Ok(Json(grant.issue(realm)))
    })
}

fn asks_openid(form: &ClientForm) -> bool {
    form.scope
        .iter()
        .flat_map(|scope| scope.split(' '))
        .any(|scope| scope == "openid")
}

/// The user with this name and password, or Keycloak's words for why not.
pub(super) fn log_in(realm: &Realm, login: &str, password: &str) -> Result<User, &'static str> {
    let user = realm
        .users
        .iter()
        .find(|user| user.is_called(login) && user.has_password(password));
    match user {
        None => Err("Invalid user credentials"),
        Some(user) if !user.enabled => Err("Account disabled"),
        Some(user) if !user.is_set_up() && realm.settings.realm != "master" => {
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
        openid: asks_openid(form),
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
        openid: asks_openid(form),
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
    let user = issued
        .sub
        .as_ref()
        .and_then(|id| realm.user(id))
        .filter(|user| user.enabled);
    Ok(Subject {
        user: user
            .ok_or_else(|| Failure::invalid_grant("User disabled"))?
            .clone(),
        openid: issued.is_openid(),
        session_id: issued.sid,
    })
}

pub(super) async fn logout(call: Call, Form(form): Form<ClientForm>) -> Outcome<StatusCode> {
    call.in_realm(|realm, issuer| {
        let client = form.authenticate(&call, realm)?;
        let issued = refresh_token(realm, issuer, &client, &form.refresh_token)?;
        realm.sessions.remove(&issued.sid.unwrap_or_default());
        Ok(StatusCode::NO_CONTENT)
    })
}
