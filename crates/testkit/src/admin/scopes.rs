//! Client scopes, and the mappers of those and of clients.

use std::sync::Arc;

use axum::http::StatusCode;
use axum::response::Response;
use axum::routing::{get, put};
use axum::{Json, Router};

use super::{MANAGE_CLIENTS, QUERY_CLIENTS, VIEW_CLIENTS};
use crate::failure::{Failure, Outcome};
use crate::model::{ClientScope, Mapper, Realm};
use crate::server::{Call, Server};

const ASSIGNMENT: &str = "CLIENT_SCOPE_CLIENT_MAPPING";

pub(super) fn routes() -> Router<Arc<Server>> {
    let mappers = Router::new()
        .route("/", get(mappers).post(add_mapper))
        .route("/{mapper}", put(replace_mapper).delete(remove_mapper));
    Router::new()
        .route("/client-scopes", get(list).post(create))
        .route("/client-scopes/{scope}", get(show).delete(remove))
        .route(
            "/clients/{client}/default-client-scopes/{scope}",
            put(assign).delete(unassign),
        )
        .route(
            "/clients/{client}/optional-client-scopes/{scope}",
            put(assign).delete(unassign),
        )
        .nest(
            "/client-scopes/{scope}/protocol-mappers/models",
            mappers.clone(),
        )
        .nest("/clients/{client}/protocol-mappers/models", mappers)
}

impl Call {
    fn scope<'r>(&self, realm: &'r mut Realm) -> Outcome<&'r mut ClientScope> {
        let mut scopes = realm.client_scopes.iter_mut();
        let found = scopes.find(|scope| Some(&*scope.id) == self.parameter("scope"));
        found.ok_or_else(|| Failure::plain(404, "Could not find client scope"))
    }

    fn mappers<'r>(&self, realm: &'r mut Realm) -> Outcome<&'r mut Vec<Mapper>> {
        Ok(match self.parameter("scope") {
            Some(_) => &mut self.scope(realm)?.protocol_mappers,
            None => &mut self.client(realm)?.protocol_mappers,
        })
    }

    /// With `None`, removes it.
    fn replace_mapper(&self, operation: &'static str, new: Option<Mapper>) -> Outcome<StatusCode> {
        self.change(
            MANAGE_CLIENTS,
            (operation, "PROTOCOL_MAPPER"),
            |realm, _| {
                let mappers = self.mappers(realm)?;
                let at = mappers
                    .iter()
                    .position(|mapper| Some(&*mapper.id) == self.parameter("mapper"));
                let at = at.ok_or_else(|| Failure::plain(404, "Model not found"))?;
                mappers.splice(at..=at, new);
                Ok(())
            },
        )
    }
}

async fn list(call: Call) -> Outcome<Json<Vec<ClientScope>>> {
    let may_view = call.authorise(VIEW_CLIENTS).is_ok();
    call.administer(QUERY_CLIENTS, |realm| {
        Ok(Json(
            realm
                .client_scopes
                .iter()
                .filter(|_| may_view)
                .cloned()
                .collect(),
        ))
    })
}

async fn show(call: Call) -> Outcome<Json<ClientScope>> {
    call.administer(VIEW_CLIENTS, |realm| Ok(Json(call.scope(realm)?.clone())))
}

async fn create(call: Call, Json(scope): Json<ClientScope>) -> Outcome<Response> {
    call.administer(MANAGE_CLIENTS, |realm| {
        let name = &scope.name;
        if name.is_empty()
            || !name
                .chars()
                .all(|c| c.is_ascii_graphic() && c != '"' && c != '\\')
        {
            return Err(Failure::message(
                400,
                &format!("Unexpected name \"{name}\" for ClientScope"),
            ));
        }
        if realm.client_scope(name).is_some() {
            return Err(Failure::message(
                409,
                &format!("Client Scope {name} already exists"),
            ));
        }
        let response = call.created_in(realm, "CLIENT_SCOPE", &scope.id);
        realm.client_scopes.push(scope);
        Ok(response)
    })
}

async fn remove(call: Call) -> Outcome<StatusCode> {
    call.change(MANAGE_CLIENTS, ("DELETE", "CLIENT_SCOPE"), |realm, _| {
        let name = call.scope(realm)?.name.clone();
        realm.client_scopes.retain(|scope| scope.name != name);
        realm
            .clients
            .iter_mut()
            .for_each(|client| client.remove_scope(&name));
        Ok(())
    })
}

/// A scope that the client has, either way, stays as it is.
async fn assign(call: Call) -> Outcome<StatusCode> {
    call.change(MANAGE_CLIENTS, ("CREATE", ASSIGNMENT), |realm, _| {
        let name = call.scope(realm)?.name.clone();
        let client = call.client(realm)?;
        if !client.has_scope(&name) {
            let is_default = call.path().contains("/default-client-scopes/");
            let list = if is_default {
                &mut client.default_client_scopes
            } else {
                &mut client.optional_client_scopes
            };
            list.get_or_insert_default().push(name);
        }
        Ok(())
    })
}

async fn unassign(call: Call) -> Outcome<StatusCode> {
    call.change(MANAGE_CLIENTS, ("DELETE", ASSIGNMENT), |realm, _| {
        let name = call.scope(realm)?.name.clone();
        call.client(realm).map(|client| client.remove_scope(&name))
    })
}

async fn mappers(call: Call) -> Outcome<Json<Vec<Mapper>>> {
    call.administer(VIEW_CLIENTS, |realm| Ok(Json(call.mappers(realm)?.clone())))
}

async fn add_mapper(call: Call, Json(mapper): Json<Mapper>) -> Outcome<Response> {
    call.administer(MANAGE_CLIENTS, |realm| {
        let (id, mappers) = (mapper.id.clone(), call.mappers(realm)?);
        if mappers.iter().any(|other| other.name == mapper.name) {
            return Err(Failure::message(
                409,
                "Protocol mapper exists with same name",
            ));
        }
        mappers.push(mapper);
        Ok(call.created_in(realm, "PROTOCOL_MAPPER", &id))
    })
}

async fn replace_mapper(call: Call, Json(mapper): Json<Mapper>) -> Outcome<StatusCode> {
    call.replace_mapper("UPDATE", Some(mapper))
}

async fn remove_mapper(call: Call) -> Outcome<StatusCode> {
    call.replace_mapper("DELETE", None)
}
