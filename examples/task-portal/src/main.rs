//! A web application with browser login, whose API also takes bearer tokens.

mod tasks;

use std::error::Error;
use std::io::IsTerminal;

use axum::Router;
use axum::http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use axum::response::Html;
use axum::routing::get;
use tokio::net::TcpListener;
use tower_keycloak::roles::RolePolicy;
use tower_keycloak::{Config, Database, Keycloak, Redis, Variables};
use tracing_subscriber::EnvFilter;

const PAGE: &str = include_str!("../assets/index.html");
const SCRIPT: &str = include_str!("../assets/app.js");
const STYLES: &str = include_str!("../assets/app.css");
const POLICY: &str = "default-src 'self'; base-uri 'none'; frame-ancestors 'none'";

fn app(config: Config, public_url: &str, variables: &Variables) -> Result<Router, Box<dyn Error>> {
    // Tokens are validated locally, unless KEYCLOAK_VALIDATION says otherwise. Keycloak has already
    // expanded composite roles and groups in them.
    let config = config.roles(RolePolicy::empty().realm().own_client());
    let mut builder = Keycloak::builder(config)
        // realm.json registers the URL that the logout page leads back to.
        .browser_login_with(public_url, |login| login.post_logout_redirect());
    // With a store, sessions survive a restart and replicas share them.
    if let Some(url) = variables.get("REDIS_URL") {
        builder = builder.store(Redis::new(url)?);
    } else if let Some(url) = variables.get("DATABASE_URL") {
        builder = builder.store(Database::new(url)?);
    }
    let keycloak = builder.build()?;

    let script = ([(CONTENT_TYPE, "text/javascript")], SCRIPT);
    Ok(Router::new()
        .route("/", get(([(CONTENT_SECURITY_POLICY, POLICY)], Html(PAGE))))
        .merge(tasks::routes())
        // This layer also checks the CSRF token of each write that comes with the session cookie.
        .route_layer(keycloak.layer())
        .merge(keycloak.router())
        .route("/app.js", get(script))
        .route("/app.css", get(([(CONTENT_TYPE, "text/css")], STYLES))))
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

    let own_url = format!("http://{address}");
    let public_url = variables.get("PUBLIC_URL").unwrap_or(&own_url);
    let app = app(Config::from_vars(&variables)?, public_url, &variables)?;
    println!("listening on http://{address}");
    Ok(axum::serve(listener, app).await?)
}
