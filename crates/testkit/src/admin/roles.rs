use std::sync::Arc;

use axum::body::Bytes;
use axum::extract::Query;
use axum::http::StatusCode;
use axum::response::Response;
use axum::routing::get;
use axum::{Json, Router};
use serde_json::{Value, json};

use super::{MANAGE_USERS, Page, VIEW_CLIENTS, VIEW_USERS};
use crate::failure::{Failure, Outcome};
use crate::model::{Mappings, Realm, Role};
use crate::server::{Call, Server};

pub(super) fn routes() -> Router<Arc<Server>> {
    let definitions = Router::new()
        .route("/", get(list).post(create))
        .route("/{name}", get(show));
    let mappings = Router::new()
        .route("/", get(direct).post(grant).delete(take))
        .route("/composite", get(effective));
    Router::new()
        .nest("/roles", definitions.clone())
        .nest("/clients/{client}/roles", definitions)
        .nest("/users/{id}/role-mappings/realm", mappings.clone())
        .nest("/users/{id}/role-mappings/clients/{client}", mappings)
}

impl Call {
    /// The client id of the client in the path, or `None` for the realm.
    fn role_owner(&self, realm: &mut Realm) -> Outcome<Option<String>> {
        self.parameter("client")
            .map(|_| Ok(self.client(realm)?.client_id.clone()))
            .transpose()
    }

    fn either<T>(&self, of_realm: T, of_client: T) -> T {
        if self.parameter("client").is_some() {
            of_client
        } else {
            of_realm
        }
    }

    fn with_roles<T>(&self, read: impl FnOnce(&[Role]) -> Outcome<T>) -> Outcome<T> {
        self.administer(
            self.either(&["view-realm", "manage-realm"], VIEW_CLIENTS),
            |realm| {
                let owner = self.role_owner(realm)?;
                read(realm.roles(owner.as_deref()))
            },
        )
    }
}

async fn list(call: Call, Query(page): Query<Page>) -> Outcome<Json<Value>> {
    call.with_roles(|roles| Ok(page.of(roles)))
}

async fn show(call: Call) -> Outcome<Json<Role>> {
    call.with_roles(|roles| {
        let role = roles
            .iter()
            .find(|role| Some(&*role.name) == call.parameter("name"));
        role.cloned()
            .map(Json)
            .ok_or_else(|| Failure::plain(404, "Could not find role"))
    })
}

async fn create(call: Call, Json(role): Json<Role>) -> Outcome<Response> {
    call.administer(&[call.either("manage-realm", "manage-clients")], |realm| {
        let owner = call.role_owner(realm)?;
        let roles = realm.roles_mut(owner.as_deref());
        if roles.iter().any(|known| known.name == role.name) {
            return Err(Failure::message(
                409,
                &format!("Role with name {} already exists", role.name),
            ));
        }
        let name = role.name.clone();
        roles.push(role);
        Ok(call.created_in(realm, call.either("REALM_ROLE", "CLIENT_ROLE"), &name))
    })
}

fn shown(call: &Call, realm: &mut Realm, mut held: Mappings) -> Outcome<Json<Value>> {
    let owner = call.role_owner(realm)?;
    let names = held.of(owner.as_deref());
    let roles = realm
        .roles(owner.as_deref())
        .iter()
        .filter(|role| names.contains(&role.name));
    Ok(Json(json!(roles.collect::<Vec<_>>())))
}

async fn direct(call: Call) -> Outcome<Json<Value>> {
    call.administer(VIEW_USERS, |realm| {
        let held = call.user(realm)?.roles.clone();
        shown(&call, realm, held)
    })
}

async fn effective(call: Call) -> Outcome<Json<Value>> {
    call.administer(VIEW_USERS, |realm| {
        let user = call.user(realm)?.clone();
        let held = realm.effective_roles(&user);
        shown(&call, realm, held)
    })
}

async fn grant(call: Call, body: Bytes) -> Outcome<StatusCode> {
    change(&call, "CREATE", &body)
}

async fn take(call: Call, body: Bytes) -> Outcome<StatusCode> {
    change(&call, "DELETE", &body)
}

/// All or nothing. With no body, it means every role.
fn change(call: &Call, operation: &'static str, body: &[u8]) -> Outcome<StatusCode> {
    let resource = call.either("REALM_ROLE_MAPPING", "CLIENT_ROLE_MAPPING");
    call.change(MANAGE_USERS, (operation, resource), |realm, _| {
        let owner = call.role_owner(realm)?;
        let known = realm.roles(owner.as_deref());
        let roles: Vec<Role> = match body {
            [] if operation == "DELETE" => known.to_vec(),
            _ => serde_json::from_slice(body)
                .map_err(|_| Failure::plain(400, "Cannot parse the JSON"))?,
        };
        if !roles.iter().all(|role| {
            known
                .iter()
                .any(|own| own.id == role.id && own.name == role.name)
        }) {
            return Err(Failure::plain(404, "Role not found"));
        }
        let held = call.user(realm)?.roles.of(owner.as_deref());
        match operation {
            "CREATE" => held.extend(roles.into_iter().map(|role| role.name)),
            _ => held.retain(|name| roles.iter().all(|role| role.name != *name)),
        }
        Ok(())
    })
}
