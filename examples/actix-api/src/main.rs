//! The quickstart's routes on actix-web, which is not built on tower and needs only the `Validator`.

mod auth;

use std::error::Error;
use std::io::IsTerminal;
use std::net::TcpListener;
use std::sync::Mutex;

use actix_web::web::{Data, ServiceConfig, get, post, resource};
use actix_web::{App, HttpResponse, HttpServer};
use serde_json::json;
use tower_keycloak::roles::{AdminRole, Requirement, Source};
use tower_keycloak::{Config, ConfigError, Validator, Variables};
use tracing_subscriber::EnvFilter;

use crate::auth::{Refused, User};

type Notes = Data<Mutex<Vec<String>>>;
type Reply = Result<HttpResponse, Refused>;

/// Each worker thread runs the closure, so the validator and its caches are made outside it.
fn app(config: Config) -> Result<impl Fn(&mut ServiceConfig) + Clone, ConfigError> {
    let validator = Data::new(Validator::new(&config)?);
    let notes = Notes::default();
    Ok(move |app: &mut ServiceConfig| {
        app.app_data(validator.clone())
            .app_data(notes.clone())
            .route("/public", get().to(async || "Hello, anyone\n"))
            .route("/ready", get().to(ready))
            .route("/me", get().to(me))
            .route("/admin", get().to(admin))
            .service(
                resource("/notes")
                    .route(get().to(list_notes))
                    .route(post().to(add_note)),
            );
    })
}

async fn ready(validator: Data<Validator>) -> HttpResponse {
    match validator.is_ready() {
        true => HttpResponse::Ok().json(json!({"status": "ready"})),
        false => HttpResponse::ServiceUnavailable().json(json!({"status": "not_ready"})),
    }
}

async fn me(User(user): User) -> HttpResponse {
    let roles: Vec<_> = user.roles().collect();
    HttpResponse::Ok()
        .json(json!({"subject": user.subject(), "username": user.username(), "roles": roles}))
}

async fn admin(User(user): User) -> Reply {
    user.require(&Requirement::any_role(["admin"]).from_source(Source::Realm))?;
    Ok(HttpResponse::Ok().body("Welcome, admin\n"))
}

async fn list_notes(User(user): User, notes: Notes) -> Reply {
    user.require_admin(AdminRole::Viewer)?;
    Ok(HttpResponse::Ok().json(&*notes.lock().expect("no holder panics")))
}

async fn add_note(User(user): User, notes: Notes, note: String) -> Reply {
    user.require_admin(AdminRole::FullAdmin)?;
    notes.lock().expect("no holder panics").push(note.clone());
    Ok(HttpResponse::Created().json(note))
}

#[actix_web::main]
async fn main() -> Result<(), Box<dyn Error>> {
    tracing_subscriber::fmt()
        .with_env_filter(EnvFilter::try_from_default_env().unwrap_or_else(|_| "info".into()))
        .with_ansi(std::io::stderr().is_terminal())
        .with_writer(std::io::stderr)
        .init();
    let variables = Variables::from_env()?;
    let listen = variables.get("LISTEN").unwrap_or("127.0.0.1:3000");
    let listener =
        TcpListener::bind(listen).map_err(|error| format!("LISTEN={listen}: {error}"))?;
    let address = listener.local_addr()?;
    let variables = example_mock::start!(variables, address).await?; // Delete this in your copy.

    let app = app(Config::from_vars(&variables)?)?;
    let server = HttpServer::new(move || App::new().configure(&app)).listen(listener)?;
    println!("listening on http://{address}");
    Ok(server.run().await?)
}
