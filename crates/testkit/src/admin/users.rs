use std::sync::Arc;
use std::time::Duration;

use axum::extract::Query;
use axum::http::StatusCode;
use axum::response::Response;
use axum::routing::{delete, get, post, put};
use axum::{Json, Router};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{MANAGE_USERS, VIEW_USERS, merge};
use crate::failure::{Failure, Outcome};
use crate::model::{Mappings, Password, Realm, User, new_id};
use crate::oidc::allows;
use crate::server::{Call, Server};

const REQUIRED_ACTIONS: &[&str] = &[
    "CONFIGURE_RECOVERY_AUTHN_CODES",
    "CONFIGURE_TOTP",
    "TERMS_AND_CONDITIONS",
    "UPDATE_EMAIL",
    "UPDATE_PASSWORD",
    "UPDATE_PROFILE",
    "VERIFY_EMAIL",
    "VERIFY_PROFILE",
    "delete_account",
    "delete_credential",
    "idp_link",
    "update_user_locale",
    "webauthn-register",
    "webauthn-register-passwordless",
];

pub(super) fn routes() -> Router<Arc<Server>> {
    Router::new()
        .route("/users", post(create))
        .route("/users/{id}", get(show).put(update).delete(remove))
        .route("/users/{id}/reset-password", put(set_password))
        .route("/users/{id}/credentials", get(credentials))
        .route("/users/{id}/execute-actions-email", put(send_email))
        .route("/users/{id}/federated-identity", get(none))
        .route("/users/{id}/consents", get(none))
        .route("/users/{id}/sessions", get(sessions))
        .route("/users/{id}/logout", post(logout))
        .route("/users/{id}/unmanagedAttributes", get(unmanaged_attributes))
        .route(
            "/attack-detection/brute-force/users/{id}",
            get(login_failures).delete(forget_login_failures),
        )
        .route("/sessions/{id}", delete(end_session))
}

impl Call {
    pub(super) fn user<'r>(&self, realm: &'r mut Realm) -> Outcome<&'r mut User> {
        let user = realm
            .users
            .iter_mut()
            .find(|user| Some(&*user.id) == self.parameter("id"));
        user.ok_or_else(|| Failure::plain(404, "User not found"))
    }
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Wanted {
    user_profile_metadata: bool,
}

async fn show(call: Call, Query(wanted): Query<Wanted>) -> Outcome<Json<Value>> {
    call.administer(VIEW_USERS, |realm| {
        let mut shown = json!(call.user(realm)?);
        if wanted.user_profile_metadata {
            shown["userProfileMetadata"] = realm.profile.metadata(&realm.settings);
        }
        Ok(Json(shown))
    })
}

fn check(realm: &Realm, user: &mut User) -> Outcome<()> {
    realm.profile.apply(user, &realm.settings)?;
    let others = || realm.users.iter().filter(|other| other.id != user.id);
    if user.email.is_some() && others().any(|other| other.email == user.email) {
        return Err(Failure::message(409, "User exists with same email"));
    }
    if others().any(|other| other.username == user.username) {
        return Err(Failure::message(409, "User exists with same username"));
    }
    Ok(())
}

/// Of a password policy, the mock knows `length(n)`.
fn check_password(realm: &Realm, password: &Password) -> Outcome<()> {
    let rule = realm
        .settings
        .password_policy
        .split(" and ")
        .find_map(|rule| rule.strip_prefix("length("));
    match rule.and_then(|rule| rule.trim_end_matches(')').parse().ok()) {
        Some(least) if password.value.chars().count() < least => Err(Failure::oauth(
            400,
            "invalidPasswordMinLengthMessage",
            &format!("Invalid password: minimum length {least}."),
        )),
        _ => Ok(()),
    }
}

async fn create(call: Call, Json(mut user): Json<User>) -> Outcome<Response> {
    call.administer(MANAGE_USERS, |realm| {
        user.id = new_id();
        let now = realm.clock.milliseconds();
        if user.created_timestamp == 0 {
            user.created_timestamp = now;
        }
        user.credentials
            .iter_mut()
            .for_each(|password| password.set_at = now);
        let groups = realm.group_ids(&user.groups);
        if groups.len() < user.groups.len() {
            return Err(Failure::plain(500, "unknown_error"));
        }
        (user.groups, user.roles) = (groups, Mappings::default());
        user.roles.of(None).insert(realm.default_role());
        check(realm, &mut user)?;
        user.credentials
            .iter()
            .try_for_each(|password| check_password(realm, password))?;
        let response = call.created_in(realm, "USER", &user.id);
        realm.users.push(user);
        Ok(response)
    })
}

async fn update(
    call: Call,
    Json(change): Json<serde_json::Map<String, Value>>,
) -> Outcome<StatusCode> {
    call.change(MANAGE_USERS, ("UPDATE", "USER"), |realm, _| {
        let mut user = call.user(realm)?.clone();
        if change.contains_key("attributes") {
            (user.email, user.first_name, user.last_name) = (None, None, None);
        }
        let mut merged = user.clone();
        merge(&mut merged, change)?;
        if merged.username != user.username {
            return Err(Failure(
                400,
                json!({"field": "username", "errorMessage": "error-user-attribute-read-only"}),
            ));
        }
        let User {
            id,
            credentials,
            roles,
            groups,
            service_account_client_id,
            ..
        } = user;
        let mut user = User {
            id,
            credentials,
            roles,
            groups,
            service_account_client_id,
            ..merged
        };
        check(realm, &mut user)?;
        *call.user(realm)? = user;
        Ok(())
    })
}

async fn remove(call: Call) -> Outcome<StatusCode> {
    call.change(MANAGE_USERS, ("DELETE", "USER"), |realm, _| {
        let id = call.user(realm)?.id.clone();
        realm.remove_user(&id);
        Ok(())
    })
}

async fn set_password(call: Call, Json(mut password): Json<Password>) -> Outcome<StatusCode> {
    call.change(MANAGE_USERS, ("ACTION", "USER"), |realm, _| {
        check_password(realm, &password)?;
        let now = realm.clock.milliseconds();
        let user = call.user(realm)?;
        // The real server never sets two passwords within one millisecond.
        password.set_at = user
            .credentials
            .iter()
            .fold(now, |time, earlier| time.max(earlier.set_at + 1));
        user.required_actions
            .retain(|action| action != "UPDATE_PASSWORD");
        user.required_actions
            .extend(password.temporary.then(|| "UPDATE_PASSWORD".into()));
        user.credentials = vec![password];
        Ok(())
    })
}

async fn credentials(call: Call) -> Outcome<Json<Value>> {
    call.administer(VIEW_USERS, |realm| {
        let user = call.user(realm)?;
        Ok(Json(
            user.credentials
                .iter()
                .map(|password| json!({"id": user.id, "type": "password", "createdDate": password.set_at}))
                .collect(),
        ))
    })
}

/// The mock's users have no identity providers, consents or offline tokens.
async fn none(call: Call) -> Outcome<Json<Value>> {
    call.administer(VIEW_USERS, |realm| {
        call.user(realm).map(|_| Json(json!([])))
    })
}

/// The mock shows every attribute with the user, so none is left for here.
async fn unmanaged_attributes(call: Call) -> Outcome<Json<Value>> {
    call.administer(VIEW_USERS, |realm| {
        call.user(realm).map(|_| Json(json!({})))
    })
}

#[derive(Deserialize)]
struct EmailOptions {
    client_id: Option<String>,
    redirect_uri: Option<String>,
    lifespan: Option<u64>,
}

async fn send_email(
    call: Call,
    Query(options): Query<EmailOptions>,
    Json(actions): Json<Vec<String>>,
) -> Outcome<StatusCode> {
    call.change(MANAGE_USERS, ("ACTION", "USER"), |realm, _| {
        let user = call.user(realm)?.clone();
        let client = options.client_id.as_ref().map(|id| realm.client(id));
        let may_return_to = |uri: &String| {
            client
                .flatten()
                .is_some_and(|client| allows(&client.redirect_uris, uri))
        };
        let problems = [
            (user.email.is_none(), "User email missing"),
            (!user.enabled, "User is disabled"),
            (
                options.redirect_uri.is_some() && client.is_none(),
                "Client id missing",
            ),
            (matches!(client, Some(None)), "Client doesn't exist"),
            (
                !options.redirect_uri.as_ref().is_none_or(may_return_to),
                "Invalid redirect uri.",
            ),
            (
                !actions
                    .iter()
                    .all(|action| REQUIRED_ACTIONS.contains(&action.as_str())),
                "Provided invalid required actions",
            ),
        ];
        if let Some((_, words)) = problems.into_iter().find(|(applies, _)| *applies) {
            return Err(Failure::message(400, words));
        }
        let mut email = realm.email_to(&user.email.unwrap_or_default(), &user.id);
        (email.actions, email.redirect_uri) = (actions, options.redirect_uri);
        email.lifespan = options.lifespan.map_or(email.lifespan, Duration::from_secs);
        realm.send(email, "execute actions")
    })
}

async fn sessions(call: Call) -> Outcome<Json<Value>> {
    call.administer(VIEW_USERS, |realm| {
        let id = call.user(realm)?.id.clone();
        let shown = realm.sessions_of(&id).into_iter().map(|id| {
            let session = &realm.sessions[&id];
            let clients = session.clients.keys().filter_map(|name| Some((realm.client(name)?.id.clone(), json!(name))));
            json!({"id": id, "start": session.authenticated_at * 1000, "clients": Value::from_iter(clients)})
        });
        Ok(Json(shown.collect()))
    })
}

async fn logout(call: Call) -> Outcome<StatusCode> {
    call.change(MANAGE_USERS, ("ACTION", "USER"), |realm, issuer| {
        call.user(realm)?.not_before = realm.clock.seconds();
        let id = call.user(realm)?.id.clone();
        realm
            .sessions_of(&id)
            .iter()
            .for_each(|session| realm.end_session(session, issuer));
        Ok(())
    })
}

async fn end_session(call: Call) -> Outcome<StatusCode> {
    call.knowing_only(&[])?;
    call.change(MANAGE_USERS, ("DELETE", "USER_SESSION"), |realm, issuer| {
        let id = call
            .parameter("id")
            .filter(|id| realm.sessions.contains_key(*id));
        realm.end_session(
            id.ok_or_else(|| Failure::plain(404, "Session not found"))?,
            issuer,
        );
        Ok(())
    })
}

/// The mock counts no failures, as a realm without brute-force detection does.
async fn login_failures(call: Call) -> Outcome<Json<Value>> {
    let none =
        json!({"disabled": false, "numFailures": 0, "lastFailure": 0, "failedLoginNotBefore": 0});
    call.administer(VIEW_USERS, |_| Ok(Json(none)))
}

async fn forget_login_failures(call: Call) -> Outcome<StatusCode> {
    call.administer(MANAGE_USERS, |_| Ok(StatusCode::NO_CONTENT))
}
