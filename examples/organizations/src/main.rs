//! One service for many customers on one realm. Keycloak knows who belongs to which organization,
//! SQL knows each organization's admins, and a Keycloak policy guards the invoices.

mod members;

use std::error::Error;
use std::io::IsTerminal;
use std::time::Duration;

use axum::routing::get;
use axum::{Json, Router};
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tower_keycloak::permissions::{Permissions, Resource, Uma};
use tower_keycloak::{
    Config, CurrentOrganization, Database, Keycloak, OrganizationLayer, Principal, Redis, Variables,
};
use tracing_subscriber::EnvFilter;

async fn app(config: Config, variables: &Variables) -> Result<Router, Box<dyn Error>> {
    let database = Database::new(variables.get("DATABASE_URL").unwrap_or("sqlite::memory:"))?;
    // With revocation, a removed member is refused without waiting for their token to expire.
    let keycloak = Keycloak::builder(config).revocation();
    let keycloak = match variables.get("REDIS_URL") {
        Some(url) => keycloak.store(Redis::new(url)?),
        None => keycloak.store(database.clone()),
    };
    let keycloak = keycloak.build()?;

    let policies = Permissions::new(Uma::new(keycloak.config())?);
    let may_view_invoices = policies
        .cache_lifetime(Duration::from_secs(30))
        .on("view", |_| Some(Resource::new("feature", "invoices")));

    Ok(Router::new()
        .route("/orgs/{alias}/me", get(me))
        .route(
            "/orgs/{alias}/invoices",
            get(invoices).route_layer(may_view_invoices),
        )
        .route_layer(OrganizationLayer::on_path("alias"))
        .merge(members::router(&keycloak, &database).await?)
        .route_layer(keycloak.layer())
        .merge(keycloak.router()))
}

async fn me(user: Principal, organization: CurrentOrganization) -> Json<Value> {
    Json(json!({
        "user_id": user.subject(),
        "username": user.username(),
        "organization": {
            "alias": organization.alias(),
            "id": organization.id(),
            "plan": organization.attribute("plan"),
        },
    }))
}

/// Your own query goes here. The guards have decided who may see which organization's.
async fn invoices(organization: CurrentOrganization) -> Json<Value> {
    Json(json!({"organization": organization.alias(), "invoices": []}))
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

    let app = app(Config::from_vars(&variables)?, &variables).await?;
    println!("listening on http://{address}");
    Ok(axum::serve(listener, app).await?)
}
