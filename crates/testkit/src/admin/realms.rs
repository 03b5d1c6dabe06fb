use std::sync::Arc;

use axum::http::StatusCode;
use axum::response::Response;
use axum::routing::{get, post};
use axum::{Json, Router};
use serde::Deserialize;
use serde_json::{Map, Value, json};
use tower_keycloak_core::Algorithm;

use super::{MANAGE_USERS, merge};

use crate::failure::{Failure, Outcome};
use crate::keys::SigningKey;
use crate::model::{Realm, RealmFile};
use crate::server::{Call, Server};

pub(super) fn routes() -> Router<Arc<Server>> {
    Router::new()
        .route("/", post(create))
        .route("/{realm}", get(show).put(update).delete(remove))
        .route("/{realm}/logout-all", post(logout_all))
        .route("/{realm}/components", post(add_key))
        .route("/{realm}/keys", get(keys))
}

async fn create(call: Call, Json(file): Json<RealmFile>) -> Outcome<Response> {
    call.authorise(&[])?;
    let name = file.settings.realm.clone();
    let mut realms = call.server.realms();
    if realms.contains_key(&name) {
        return Err(Failure::message(
            409,
            &format!("Realm {name} already exists"),
        ));
    }
    realms.insert(name.clone(), Realm::import(file, call.server.clock.clone()));
    Ok(call.created(&name))
}

async fn show(call: Call) -> Outcome<Json<Value>> {
    call.administer(&["view-realm", "manage-realm"], |realm| {
        Ok(Json(json!(realm.settings)))
    })
}

async fn update(call: Call, Json(change): Json<Map<String, Value>>) -> Outcome<StatusCode> {
    call.change(&["manage-realm"], ("UPDATE", "REALM"), |realm, _| {
        merge(&mut realm.settings, change)
    })
}

async fn logout_all(call: Call) -> Outcome<Json<Value>> {
    let ended = call.change(MANAGE_USERS, ("ACTION", "REALM"), |realm, _| {
        realm.sessions.clear();
        realm.settings.not_before = realm.clock.seconds();
        Ok(())
    });
    ended.map(|_| Json(json!({})))
}

async fn remove(call: Call) -> Outcome<StatusCode> {
    let name = call.administer(&["manage-realm"], |realm| Ok(realm.settings.realm.clone()))?;
    call.server.realms().remove(&name);
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Component {
    provider_id: String,
}

/// The new key signs at once, as one with the highest priority does.
async fn add_key(call: Call, Json(component): Json<Component>) -> Outcome<Response> {
    call.administer(&["manage-realm"], |realm| {
        if component.provider_id != "rsa-generated" {
            return Err(Failure::unimplemented(
                "a component other than `rsa-generated`",
            ));
        }
        let key = Arc::new(SigningKey::new(Algorithm::Rs256));
        realm.keys.push(key.clone());
        Ok(call.created_in(realm, "COMPONENT", &key.id))
    })
}

async fn keys(call: Call) -> Outcome<Json<Value>> {
    call.administer(&["view-realm", "manage-realm"], |realm| {
        let shown = |key: &Arc<SigningKey>| json!({"kid": key.id, "algorithm": key.algorithm.to_string(), "use": "SIG"});
        let current = realm.signing_key();
        Ok(Json(json!({
            "active": {current.algorithm.to_string(): current.id},
            "keys": Value::from_iter(realm.keys.iter().map(shown)),
        })))
    })
}
