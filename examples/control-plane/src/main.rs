//! A platform whose workspaces have members, secrets, and a realm of their own.

mod access;
mod hosted_auth;
mod public;
mod secrets;
mod settings;
mod sql;
mod workspaces;

use std::error::Error;
use std::io::IsTerminal;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use sqlx::AnyPool;
use tokio::net::TcpListener;
use tower_keycloak::accounts::{Accounts, FieldMap, SqlUserStore};
use tower_keycloak::permissions::{MemberRoles, PermissionLayer, Permissions};
use tower_keycloak::{
    Cause, Config, Database, Keycloak, Refusal, TaskHandle, Variables, under_tenant_path,
};
use tracing_subscriber::EnvFilter;

use crate::hosted_auth::HostedAuth;

type Result<T, E = Refusal> = std::result::Result<T, E>;

#[derive(Clone)]
struct App {
    pool: AnyPool,
    accounts: Accounts,
    roles: Arc<dyn MemberRoles>,
    permissions: Permissions,
    hosted: HostedAuth,
    /// The list of tenants is refreshed for as long as the router holds this.
    _following: Arc<TaskHandle>,
}

impl App {
    fn needs(&self, permission: &str) -> PermissionLayer {
        self.permissions.on_path(permission, "workspace", "id")
    }
}

async fn app(config: Config, variables: &Variables) -> Result<Router, Box<dyn Error>> {
    let url = variables.get("DATABASE_URL").unwrap_or_else(|| {
        tracing::warn!("DATABASE_URL is not set, so the data is in SQLite, in memory");
        "sqlite::memory:"
    });
    let database = Database::new(url)?;
    let users = SqlUserStore::open(&database).await?;
    let pool = sql::open(url).await?;
    let master = settings::master_config(&config, variables)?;

    // Tokens are validated locally, unless KEYCLOAK_VALIDATION says otherwise.
    let keycloak = Keycloak::builder(config)
        // A workspace's own tokens pass under its own path, and nowhere else.
        .tenants(under_tenant_path("/v1/workspaces/{id}")?)
        // Whoever has a valid token gets an account at their first request.
        .accounts(users, |accounts, _| Ok(accounts.fields(FieldMap::basic())))
        .build()?;
    let (roles, permissions) = access::open(&database, variables).await?;
    // This role counts only from the platform's realm, whatever a workspace's realm hands out.
    let admin_role = variables.get("PLATFORM_ADMIN_ROLE");
    let permissions = permissions.global_admin(admin_role.unwrap_or("platform_admin"));
    let origins = variables.get("CORS_ORIGINS").unwrap_or_default();
    let cors = keycloak.auth_layer().cors(origins);
    let cors = cors.map_err(|error| format!("CORS_ORIGINS: {error}"))?;

    let tenants = keycloak.tenants()?;
    let hosted = HostedAuth::new(master, variables, pool.clone(), tenants.clone())?;
    // Other replicas' changes arrive through the database.
    let following = tenants.follow(hosted.clone(), Duration::from_secs(2));
    let app = App {
        _following: Arc::new(following.await?),
        accounts: keycloak.accounts()?.clone(),
        pool,
        roles,
        permissions,
        hosted,
    };
    tokio::spawn(app.hosted.clone().reconcile_forever());

    Ok(workspaces::routes(&app)
        .merge(secrets::routes(&app))
        .merge(hosted_auth::routes(&app))
        .route_layer(app.accounts.layer())
        .route_layer(keycloak.layer())
        .merge(keycloak.router())
        .merge(public::routes())
        .fallback(async || Refusal::new(Cause::NotFound))
        // CORS is outermost, so that it answers preflights and a page can read refusals too.
        .layer(cors)
        .with_state(app))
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
    let variables = example_mock::start!(variables, address, "master.json").await?; // Delete this in your copy.

    let app = app(settings::platform_config(&variables)?, &variables).await?;
    println!("listening on http://{address}");
    Ok(axum::serve(listener, app).await?)
}
