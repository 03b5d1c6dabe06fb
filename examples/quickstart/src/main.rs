//! An axum service with a public route, a protected one, a role guard and a write guard.

use std::sync::{Arc, Mutex};

use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::get;
use axum::{Json, Router};
use example_support::Example;
use serde_json::{Value, json};
use tower_keycloak::roles::{Requirement, Source};
use tower_keycloak::{Keycloak, Principal, RequireLayer, WriteGuardLayer};

type Notes = Arc<Mutex<Vec<String>>>;

fn router(keycloak: &Keycloak) -> Router {
    let admins = RequireLayer::new(Requirement::any_role(["admin"]).from_source(Source::Realm));
    Router::new()
        .route("/me", get(me))
        .route("/admin", get("Welcome, admin\n").route_layer(admins))
        .route(
            "/notes",
            get(list_notes)
                .post(add_note)
                .route_layer(WriteGuardLayer::new()),
        )
        // A layer covers the routes above it.
        .route_layer(keycloak.layer())
        .merge(keycloak.router())
        .route("/public", get("Hello, anyone\n"))
        .with_state(Notes::default())
}

async fn me(user: Principal) -> Json<Value> {
    let roles: Vec<_> = user.roles().collect();
    Json(json!({"subject": user.subject(), "username": user.username(), "roles": roles}))
}

async fn list_notes(State(notes): State<Notes>) -> Json<Vec<String>> {
    Json(notes.lock().expect("no holder panics").clone())
}

async fn add_note(State(notes): State<Notes>, note: String) -> (StatusCode, Json<String>) {
    notes.lock().expect("no holder panics").push(note.clone());
    (StatusCode::CREATED, Json(note))
}

#[tokio::main]
async fn main() -> example_support::Result {
    let (example, listener) = Example::start(include_str!("../realm.json")).await?;
    let app = router(&Keycloak::builder(example.config.clone()).build()?);
    example.announce(example_support::NOTES_TOUR);
    Ok(axum::serve(listener, app).await?)
}
