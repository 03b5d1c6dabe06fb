use std::sync::Arc;

use axum::extract::Query;
use axum::http::StatusCode;
use axum::response::Response;
use axum::routing::{delete, get, post, put};
use axum::{Json, Router};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{MANAGE_USERS, Page, VIEW_USERS, merge};
use crate::failure::{Failure, Outcome};
use crate::model::{Mappings, Password, Realm, User, new_id};
use crate::server::{Call, Server};

pub(super) fn routes() -> Router<Arc<Server>> {
    Router::new()
        .route("/users", get(search).post(create))
        .route("/users/profile", get(profile).put(set_profile))
        .route("/users/{id}", get(show).put(update).delete(remove))
        .route("/users/{id}/reset-password", put(set_password))
        .route("/users/{id}/credentials", get(credentials))
        .route("/users/{id}/execute-actions-email", put(send_email))
        .route("/users/{id}/federated-identity", get(identity_providers))
        .route("/users/{id}/sessions", get(sessions))
        .route("/users/{id}/logout", post(logout))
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
#[serde(default)]
struct Filter {
    search: String,
    email: String,
    username: String,
    exact: bool,
}

impl Filter {
    fn matches(&self, user: &User) -> bool {
        let field_matches = |wanted: &str, own: Option<&String>| {
            let wanted = wanted.to_lowercase();
            wanted.is_empty()
                || own.is_some_and(|own| {
                    if self.exact {
                        *own == wanted
                    } else {
                        own.contains(&wanted)
                    }
                })
        };
        let search = self.search.to_lowercase();
        let found_in = |text: &String| match search.trim_end_matches('*').strip_prefix('*') {
            Some(anywhere) => text.to_lowercase().contains(anywhere),
            None => text
                .to_lowercase()
                .starts_with(search.trim_end_matches('*')),
        };
        let names = [&user.email, &user.first_name, &user.last_name]
            .into_iter()
            .flatten();
        (user.service_account_client_id.is_none() || !self.username.is_empty())
            && field_matches(&self.email, user.email.as_ref())
            && field_matches(&self.username, Some(&user.username))
            && names.chain([&user.username]).any(found_in)
    }
}

async fn search(
    call: Call,
    Query(filter): Query<Filter>,
    Query(page): Query<Page>,
) -> Outcome<Json<Value>> {
    let may_view = call.authorise(VIEW_USERS).is_ok();
    call.administer(&["query-users", "view-users", "manage-users"], |realm| {
        let mut users: Vec<_> = realm
            .users
            .iter()
            .filter(|user| may_view && filter.matches(user))
            .collect();
        users.sort_by_key(|user| &user.username);
        Ok(page.of(users))
    })
}

async fn show(call: Call) -> Outcome<Json<User>> {
    call.administer(VIEW_USERS, |realm| Ok(Json(call.user(realm)?.clone())))
}

fn check(realm: &Realm, user: &mut User) -> Outcome<()> {
    realm.profile.apply(user)?;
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
        user.roles = Mappings::default();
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
        realm.users.retain(|user| user.id != id);
        realm.sessions.retain(|_, session| session.user_id != id);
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

/// The mock has none.
async fn identity_providers(call: Call) -> Outcome<Json<Value>> {
    call.administer(VIEW_USERS, |realm| {
        call.user(realm).map(|_| Json(json!([])))
    })
}

/// Sends nothing, but fails as Keycloak does in a realm with no SMTP server.
async fn send_email(call: Call) -> Outcome<StatusCode> {
    call.change(MANAGE_USERS, ("ACTION", "USER"), |realm, _| {
        call.user(realm)?;
        if realm.settings.smtp_server.is_empty() {
            return Err(Failure::message(
                500,
                "Failed to send execute actions email",
            ));
        }
        Ok(())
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

async fn profile(call: Call) -> Outcome<Json<Value>> {
    let readers = [
        "query-users",
        "view-users",
        "manage-users",
        "view-realm",
        "manage-realm",
    ];
    call.administer(&readers, |realm| Ok(Json(realm.profile.0.clone())))
}

async fn set_profile(call: Call, Json(profile): Json<Value>) -> Outcome<Json<Value>> {
    call.administer(&["manage-realm"], |realm| {
        if std::mem::replace(&mut realm.profile.0, profile.clone()) != profile {
            realm.record_admin_event("UPDATE", "USER_PROFILE", "users/profile");
        }
        Ok(Json(profile))
    })
}
