//! An axum service with a public route, a protected one, a role guard and a write guard.

use std::error::Error;
use std::io::IsTerminal;
use std::sync::{Arc, Mutex};

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use serde::Serialize;
use tokio::net::TcpListener;
use tower_keycloak::roles::{Requirement, Role, Source};
use tower_keycloak::{
    Config, ConfigError, Keycloak, Principal, RequireLayer, Variables, WriteGuardLayer,
};
use tracing_subscriber::EnvFilter;

type Notes = Arc<Mutex<Vec<String>>>;

fn app(config: Config) -> Result<Router, ConfigError> {
    let keycloak = Keycloak::builder(config).build()?;
    let admins = RequireLayer::new(Requirement::any_role(["admin"]).from_source(Source::Realm));
    Ok(Router::new()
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
        .with_state(Notes::default()))
}

#[derive(Serialize)]
struct Me<'a> {
    subject: &'a str,
    username: Option<&'a str>,
    roles: Vec<Role<'a>>,
}

async fn me(user: Principal) -> Response {
    let me = Me {
        subject: user.subject(),
        username: user.username(),
        roles: user.roles().collect(),
    };
    Json(me).into_response()
}

async fn list_notes(State(notes): State<Notes>) -> Json<Vec<String>> {
    Json(notes.lock().expect("no holder panics").clone())
}

async fn add_note(State(notes): State<Notes>, note: String) -> (StatusCode, Json<String>) {
    notes.lock().expect("no holder panics").push(note.clone());
    (StatusCode::CREATED, Json(note))
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    tracing_subscriber::fmt()
        .with_env_filter(EnvFilter::try_from_default_env().unwrap_or_else(|_| "info".into()))
        .with_ansi(std::io::stderr().is_terminal())
        .with_writer(std::io::stderr)
        .init();
    let variables = Variables::from_env()?;
    let listen = variables.get("LISTEN").unwrap_or("127.0.0.1:3000");
    let listener = TcpListener::bind(listen).await;
    let listener = listener.map_err(|error| format!("LISTEN={listen}: {error}"))?;
    let address = listener.local_addr()?;
    let variables = example_mock::start!(variables, address).await?; // Delete this in your copy.

    let app = app(Config::from_vars(&variables)?)?;
    println!("listening on http://{address}");
    Ok(axum::serve(listener, app).await?)
}
