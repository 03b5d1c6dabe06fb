//! An admin backend: password login for administrators, a user list, and feature roles.

mod users;

use std::error::Error;
use std::io::IsTerminal;
use std::net::SocketAddr;
use std::time::Duration;

use axum::Router;
use tokio::net::TcpListener;
use tower_keycloak::admin::FeatureRoles;
use tower_keycloak::login::{RateLimit, TokenRoutes};
use tower_keycloak::roles::AdminRole;
use tower_keycloak::{Cause, Config, Keycloak, Principal, Refusal, Variables, WriteGuardLayer};
use tracing_subscriber::EnvFilter;

const MINUTE: Duration = Duration::from_secs(60);

/// The values of the variables that are not set.
const DEFAULTS: [(&str, &str); 5] = [
    // Keycloak is asked about every token, so a logout counts at once.
    ("KEYCLOAK_VALIDATION", "introspect"),
    ("FULL_ADMIN_ROLE", "full_admin"),
    ("VIEWER_ROLE", "viewer"),
    (
        "DEFAULT_FEATURE_ROLES",
        "functions:read,functions:write,sites:read,sites:write",
    ),
    // An administrator can grant and remove these roles, and no others.
    (
        "GRANTABLE_FEATURE_ROLES",
        "container:read,container:write,webhook:read,webhook:write",
    ),
];

fn app(config: Config, variables: &Variables) -> Result<Router, Box<dyn Error>> {
    let keycloak = Keycloak::builder(config.roles(variables.role_policy())).build()?;
    let auth = keycloak.auth_layer();
    // This does nothing unless DEV_AUTH_BYPASS is true.
    #[cfg(feature = "dev-bypass")]
    let auth = auth.dangerous_dev_bypass()?;
    let cors = auth.cors(variables.get("CORS_ORIGINS").unwrap_or_default());
    let cors = cors.map_err(|error| format!("CORS_ORIGINS: {error}"))?;

    let limit = RateLimit::new()
        .per_account(30, MINUTE)
        .per_address(300, MINUTE);
    // A user with no admin role gets no token here, even with the right password.
    let login = TokenRoutes::new(keycloak.oauth()?, auth.clone())
        .gate(|user: &Principal| user.require_admin(AdminRole::Viewer).map(drop))
        .rate_limit(limit);

    let admin = keycloak.admin()?;
    let features = FeatureRoles::from_vars(admin.clone(), variables)?;
    Ok(Router::new()
        .nest("/api/admin/users", users::routes(admin, features))
        // Viewers read, and only a full admin writes.
        .route_layer(WriteGuardLayer::new())
        .route_layer(auth)
        .nest("/api/admin/auth", login.router())
        .merge(keycloak.router())
        .fallback(async || Refusal::new(Cause::NotFound))
        .layer(cors))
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

    let variables = variables.with_defaults(DEFAULTS);
    let app = app(Config::from_vars(&variables)?, &variables)?;
    println!("listening on http://{address}");
    // The rate limits need each caller's IP address.
    let service = app.into_make_service_with_connect_info::<SocketAddr>();
    Ok(axum::serve(listener, service).await?)
}
