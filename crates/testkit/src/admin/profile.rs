use std::sync::Arc;

use axum::routing::get;
use axum::{Json, Router};
use serde_json::{Value, json};

use crate::failure::Outcome;
use crate::server::{Call, Server};

const READERS: &[&str] = &[
    "query-users",
    "view-users",
    "manage-users",
    "view-realm",
    "manage-realm",
];

pub(super) fn routes() -> Router<Arc<Server>> {
    Router::new()
        .route("/users/profile", get(show).put(replace))
        .route("/users/profile/metadata", get(metadata))
        .route("/authentication/required-actions", get(required_actions))
}

async fn show(call: Call) -> Outcome<Json<Value>> {
    call.administer(READERS, |realm| Ok(Json(realm.profile.0.clone())))
}

async fn metadata(call: Call) -> Outcome<Json<Value>> {
    call.administer(READERS, |realm| {
        Ok(Json(realm.profile.metadata(&realm.settings)))
    })
}

async fn replace(call: Call, Json(profile): Json<Value>) -> Outcome<Json<Value>> {
    call.administer(&["manage-realm"], |realm| {
        if std::mem::replace(&mut realm.profile.0, profile.clone()) != profile {
            realm.record_admin_event("UPDATE", "USER_PROFILE", "users/profile");
        }
        Ok(Json(profile))
    })
}

/// Those that the mock acts on.
async fn required_actions(call: Call) -> Outcome<Json<Value>> {
    let known = ["UPDATE_PASSWORD", "VERIFY_EMAIL", "VERIFY_PROFILE"];
    let shown = known.map(|alias| json!({"alias": alias, "providerId": alias, "enabled": true}));
    call.administer(READERS, |_| Ok(Json(json!(shown))))
}
