use std::sync::Arc;

use axum::body::Bytes;
use axum::extract::Query;
use axum::http::StatusCode;
use axum::response::Response;
use axum::routing::get;
use axum::{Json, Router};
use serde_json::{Value, json};

use super::groups::by_name;
use super::{MANAGE_USERS, Page, QUERY_USERS, VIEW_CLIENTS, VIEW_USERS};
use crate::failure::{Failure, Outcome};
use crate::model::{Mappings, Realm, Role};
use crate::server::{Call, Server};

pub(super) fn routes() -> Router<Arc<Server>> {
    let definitions = Router::new()
        .route("/", get(list).post(create))
        .route("/{name}", get(show).delete(remove))
        .route("/{name}/users", get(members))
        .route("/{name}/groups", get(groups));
    let mappings = Router::new()
        .route("/", get(direct).post(grant).delete(take))
        .route("/available", get(available))
        .route("/composite", get(effective));
    Router::new()
        .nest("/roles", definitions.clone())
        .nest("/clients/{client}/roles", definitions)
        .nest("/groups/{group}/role-mappings/realm", mappings.clone())
        .nest(
            "/groups/{group}/role-mappings/clients/{client}",
            mappings.clone(),
        )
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

    /// The direct roles of the user or the group in the path.
    fn holder<'r>(&self, realm: &'r mut Realm) -> Outcome<&'r mut Mappings> {
        Ok(match self.parameter("group") {
            Some(_) => &mut self.group(realm)?.roles,
            None => &mut self.user(realm)?.roles,
        })
    }

    /// The role in the path, with the client id of its owner.
    fn role(&self, realm: &mut Realm) -> Outcome<(Option<String>, Role)> {
        let owner = self.role_owner(realm)?;
        let mut roles = realm.roles(owner.as_deref()).iter();
        let role = roles
            .find(|role| Some(&*role.name) == self.parameter("name"))
            .cloned();
        Ok((
            owner,
            role.ok_or_else(|| Failure::plain(404, "Could not find role"))?,
        ))
    }

    fn either<T>(&self, of_realm: T, of_client: T) -> T {
        if self.parameter("client").is_some() {
            of_client
        } else {
            of_realm
        }
    }

    fn role_readers(&self) -> &'static [&'static str] {
        self.either(&["view-realm", "manage-realm"], VIEW_CLIENTS)
    }
}

async fn list(call: Call, Query(page): Query<Page>) -> Outcome<Json<Value>> {
    call.knowing_only(&[])?;
    call.administer(call.role_readers(), |realm| {
        let owner = call.role_owner(realm)?;
        Ok(page.of(realm.roles(owner.as_deref())))
    })
}

async fn show(call: Call) -> Outcome<Json<Role>> {
    call.administer(call.role_readers(), |realm| Ok(Json(call.role(realm)?.1)))
}

fn is_among((owner, role): &(Option<String>, Role), held: &Mappings) -> bool {
    held.iter()
        .any(|held| held == (owner.as_deref(), &role.name))
}

async fn members(call: Call, Query(page): Query<Page>) -> Outcome<Json<Value>> {
    call.authorise(QUERY_USERS)?;
    let may_view = call.authorise(VIEW_USERS).is_ok();
    call.administer(call.role_readers(), |realm| {
        let role = call.role(realm)?;
        Ok(page.of(realm.users_by_name(|user| may_view && is_among(&role, &user.roles))))
    })
}

async fn groups(call: Call, Query(page): Query<Page>) -> Outcome<Json<Value>> {
    call.authorise(VIEW_USERS)?;
    call.administer(call.role_readers(), |realm| {
        let role = call.role(realm)?;
        let holders = by_name(realm, |group| is_among(&role, &group.roles));
        Ok(page.of(holders.map(|group| page.brief(group))))
    })
}

async fn remove(call: Call) -> Outcome<StatusCode> {
    let event = ("DELETE", call.either("REALM_ROLE", "CLIENT_ROLE"));
    call.change(
        &[call.either("manage-realm", "manage-clients")],
        event,
        |realm, _| {
            let (owner, role) = call.role(realm)?;
            realm.remove_role(owner.as_deref(), &role.name);
            Ok(())
        },
    )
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
        let held = call.holder(realm)?.clone();
        shown(&call, realm, held)
    })
}

async fn effective(call: Call) -> Outcome<Json<Value>> {
    call.administer(VIEW_USERS, |realm| {
        let held = if call.parameter("group").is_some() {
            let group = call.group(realm)?.clone();
            realm.with_composites(realm.lineage(&group).map(|group| &group.roles))
        } else {
            let user = call.user(realm)?.clone();
            realm.effective_roles(&user)
        };
        shown(&call, realm, held)
    })
}

/// The roles that the caller could still give.
async fn available(call: Call) -> Outcome<Json<Value>> {
    let may_map = call.authorise(MANAGE_USERS).is_ok();
    call.administer(VIEW_USERS, |realm| {
        let owner = call.role_owner(realm)?;
        let held = call.holder(realm)?.clone().of(owner.as_deref()).clone();
        let roles = realm.roles(owner.as_deref()).iter();
        Ok(Json(json!(Vec::from_iter(
            roles.filter(|role| may_map && !held.contains(&role.name))
        ))))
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
        let held = call.holder(realm)?.of(owner.as_deref());
        match operation {
            "CREATE" => held.extend(roles.into_iter().map(|role| role.name)),
            _ => held.retain(|name| roles.iter().all(|role| role.name != *name)),
        }
        Ok(())
    })
}
