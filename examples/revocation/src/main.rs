//! Local validation that notices logouts, disabled users and removed roles, on every replica.

use std::error::Error;
use std::io::IsTerminal;

use axum::routing::get;
use axum::{Json, Router};
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tower_keycloak::oauth::ServiceAccount;
use tower_keycloak::{Config, Database, Keycloak, Principal, Redis, RequireLayer, Variables};
use tracing_subscriber::EnvFilter;

fn app(config: Config, variables: &Variables) -> Result<Router, Box<dyn Error>> {
    // The single-page client obtains the tokens, so it is the one that Keycloak tells of logouts.
    let clients = variables.list("BACKCHANNEL_CLIENTS");
    let has_service_account = ServiceAccount::new(&config).is_ok();
    let mut builder = Keycloak::builder(config).backchannel_logout(clients);
    // Only a service account can read Keycloak's events.
    if has_service_account {
        builder = builder.revocation();
    }
    // Replicas share what they learn through a store.
    if let Some(url) = variables.get("REDIS_URL") {
        builder = builder.store(Redis::new(url)?);
    } else if let Some(url) = variables.get("DATABASE_URL") {
        builder = builder.store(Database::new(url)?);
    }
    let keycloak = builder.build()?;

    let admins = RequireLayer::any_role(["admin"]);
    Ok(Router::new()
        .route("/me", get(me))
        .route("/admin", get("Welcome, admin\n").route_layer(admins))
        .route_layer(keycloak.layer())
        .merge(keycloak.router()))
}

async fn me(user: Principal) -> Json<Value> {
    let roles: Vec<_> = user.roles().collect();
    let (groups, organizations): (Vec<_>, Vec<_>) =
        (user.groups().collect(), user.organizations().collect());
    Json(json!({
        "subject": user.subject(), "username": user.username(),
        "roles": roles, "groups": groups, "organizations": organizations,
    }))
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

    let variables = variables.with_defaults([("BACKCHANNEL_CLIENTS", "web")]);
    let app = app(Config::from_vars(&variables)?, &variables)?;
    println!("listening on http://{address}");
    Ok(axum::serve(listener, app).await?)
}
