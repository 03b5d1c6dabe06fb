use std::sync::Arc;

use axum::extract::Query;
use axum::http::StatusCode;
use axum::response::Response;
use axum::routing::get;
use axum::{Json, Router};
use serde::Deserialize;
use serde_json::{Map, Value};

use super::{MANAGE_CLIENTS, Page, QUERY_CLIENTS, VIEW_CLIENTS, merge};
use crate::failure::{Failure, Outcome};
use crate::model::{Client, Realm};
use crate::server::{Call, Server};

pub(super) fn routes() -> Router<Arc<Server>> {
    Router::new()
        .route("/clients", get(list).post(create))
        .route("/clients/{client}", get(show).put(update).delete(remove))
}

impl Call {
    pub(super) fn client<'r>(&self, realm: &'r mut Realm) -> Outcome<&'r mut Client> {
        let client = realm
            .clients
            .iter_mut()
            .find(|client| Some(&*client.id) == self.parameter("client"));
        client.ok_or_else(|| Failure::plain(404, "Could not find client"))
    }
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Filter {
    client_id: String,
}

async fn list(
    call: Call,
    Query(filter): Query<Filter>,
    Query(page): Query<Page>,
) -> Outcome<Json<Value>> {
    call.knowing_only(&["clientId"])?;
    let may_view = call.authorise(VIEW_CLIENTS).is_ok();
    call.administer(QUERY_CLIENTS, |realm| {
        let is_wanted =
            |client: &&Client| filter.client_id.is_empty() || client.client_id == filter.client_id;
        Ok(page.of(realm.clients.iter().filter(|_| may_view).filter(is_wanted)))
    })
}

async fn show(call: Call) -> Outcome<Json<Client>> {
    call.administer(VIEW_CLIENTS, |realm| Ok(Json(call.client(realm)?.clone())))
}

async fn create(call: Call, Json(client): Json<Client>) -> Outcome<Response> {
    call.administer(MANAGE_CLIENTS, |realm| {
        if realm.client(&client.client_id).is_some() {
            return Err(Failure::message(
                409,
                &format!("Client {} already exists", client.client_id),
            ));
        }
        let response = call.created_in(realm, "CLIENT", &client.id);
        realm.add_client(client);
        Ok(response)
    })
}

async fn update(call: Call, Json(change): Json<Map<String, Value>>) -> Outcome<StatusCode> {
    call.change(MANAGE_CLIENTS, ("UPDATE", "CLIENT"), |realm, _| {
        merge(call.client(realm)?, change)
    })
}

async fn remove(call: Call) -> Outcome<StatusCode> {
    call.change(MANAGE_CLIENTS, ("DELETE", "CLIENT"), |realm, _| {
        let id = call.client(realm)?.id.clone();
        realm.clients.retain(|client| client.id != id);
        Ok(())
    })
}
