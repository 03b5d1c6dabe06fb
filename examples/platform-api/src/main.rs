//! A product's API with its own user rows, on its way from bcrypt and home-made JWTs to Keycloak.

mod admin;
mod api;
mod seed;

use std::error::Error;
use std::io::IsTerminal;
use std::net::SocketAddr;
use std::time::Duration;

use axum::Router;
use axum::http::StatusCode;
use tokio::net::TcpListener;
use tower_keycloak::accounts::{LegacyTokens, RegistrationRoutes, SqlUserStore};
use tower_keycloak::admin::{ActionEmail, AdminClient, FeatureRoles};
use tower_keycloak::login::TokenRoutes;
use tower_keycloak::revocation::RevocationList;
use tower_keycloak::{
    Cause, Config, Database, Keycloak, Redis, Refusal, TaskHandle, Variables, WriteGuardLayer,
};
use tracing_subscriber::EnvFilter;

const MINUTE: Duration = Duration::from_secs(60);
const WEEK: Duration = Duration::from_secs(7 * 24 * 3600);

/// The values of the variables that are not set.
const DEFAULTS: [(&str, &str); 4] = [
    // Keycloak is asked about every token, so a logout counts at once.
    ("KEYCLOAK_VALIDATION", "introspect"),
    ("FULL_ADMIN_ROLE", "full_admin"),
    ("VIEWER_ROLE", "viewer"),
    // Everyone who registers gets these roles.
    (
        "DEFAULT_FEATURE_ROLES",
        "functions:read,functions:write,sites:read,sites:write",
    ),
];

/// Returns the service, and the task that delivers the changes which Keycloak missed while it was down.
async fn app(
    config: Config,
    variables: &Variables,
) -> Result<(Router, TaskHandle), Box<dyn Error>> {
    let uses_keycloak = variables.flag("USE_KEYCLOAK")?.unwrap_or(true);
    let keycloak = keycloak(config, variables, uses_keycloak).await?;
    let accounts = keycloak.accounts()?;
    if uses_keycloak && let Err(refusal) = accounts.declare_attributes().await {
        tracing::warn!(%refusal, "declare the attributes under Realm settings > User profile");
    }
    if variables.flag("SEED_LEGACY_USERS")?.unwrap_or(false) {
        seed::legacy_users(accounts).await?;
    }

    // This product's clients expect 403 for a missing token, a bad token and a wrong password.
    let auth = keycloak.auth_layer().on_refusal(|refusal, response| {
        if refusal.status() == StatusCode::UNAUTHORIZED {
            *response.status_mut() = StatusCode::FORBIDDEN;
        }
    });
    let cors = auth.cors(variables.get("CORS_ORIGINS").unwrap_or_default());
    let cors = cors.map_err(|error| format!("CORS_ORIGINS: {error}"))?;

    let limit = keycloak
        .rate_limit("login")
        .per_account(30, MINUTE)
        .per_address(600, MINUTE);
    let login = TokenRoutes::new(accounts.clone(), auth.clone()).rate_limit(limit.clone());
    let registration = RegistrationRoutes::new(accounts.clone(), auth.clone())
        .open(variables.flag("REGISTRATION_OPEN")?.unwrap_or(true))
        .profile_fields()
        // In a realm with no SMTP server, registration works and the failed e-mail is logged.
        .verification_email(ActionEmail::verify_email())
        .rate_limit(limit);

    // Viewers read, and only a full admin writes.
    let admin = admin::routes().route_layer(WriteGuardLayer::new());
    let router = api::routes()
        .nest("/api/admin/users", admin)
        // This layer finds the caller's account, and refuses a blocked or deleted one.
        .route_layer(accounts.layer())
        .route_layer(auth)
        .nest("/api/auth", login.router().merge(registration.router()))
        .merge(keycloak.router())
        .fallback(async || Refusal::new(Cause::NotFound))
        .layer(cors)
        .with_state(accounts.clone());
    Ok((router, accounts.spawn_delivery(Duration::from_secs(5))))
}

/// Decides which tokens and passwords count, and where the state is kept.
async fn keycloak(
    config: Config,
    variables: &Variables,
    uses_keycloak: bool,
) -> Result<Keycloak, Box<dyn Error>> {
    // Roles come from the realm, from our own client, and from the client that has the feature roles.
    let mut config = config.roles(match variables.get("FEATURE_ROLES_CLIENT_ID") {
        Some(client) => variables.role_policy().client(client),
        None => variables.role_policy(),
    });
    let legacy_tokens = variables.get("JWT_SECRET").map(|secret| {
        // The old tokens name no roles, so each counts as having the default ones.
        LegacyTokens::new(secret).roles(variables.list("DEFAULT_FEATURE_ROLES"))
    });
    if !uses_keycloak {
        if legacy_tokens.is_none() {
            return Err("USE_KEYCLOAK: is false, which needs JWT_SECRET".into());
        }
        // With no Keycloak to remember logouts, the revocation list does. A list refuses tokens
        // that outlive its memory, and the old ones last a week.
        config = config.revocations(RevocationList::builder().max_token_lifetime(WEEK).build());
    }

    let database_url = variables.get("DATABASE_URL");
    let database = Database::new(database_url.unwrap_or("sqlite::memory:"))?;
    let users = SqlUserStore::open(&database).await?;
    let mut builder = Keycloak::builder(config).use_keycloak(uses_keycloak);
    // Replicas share logouts and rate limits through a store.
    if let Some(url) = variables.get("REDIS_URL") {
        builder = builder.store(Redis::new(url)?);
    } else if database_url.is_some() {
        builder = builder.store(database);
    }
    if database_url.is_none() {
        tracing::warn!("DATABASE_URL is not set, so the accounts are in SQLite, in memory");
    }

    let keeps_hashes = variables
        .flag("DANGEROUS_KEEP_LEGACY_HASHES")?
        .unwrap_or(false);
    let variables = variables.clone();
    let builder = builder.accounts(users, move |accounts, config| {
        let mut accounts = accounts.dangerous_keep_legacy_hashes(keeps_hashes);
        if uses_keycloak {
            let admin = AdminClient::new(config)?;
            accounts = accounts.feature_roles(FeatureRoles::from_vars(admin, &variables)?);
        }
        Ok(match legacy_tokens {
            Some(tokens) => accounts.legacy_tokens(tokens),
            None => accounts,
        })
    });
    Ok(builder.build()?)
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
    let (app, _delivery) = app(Config::from_vars(&variables)?, &variables).await?;
    println!("listening on http://{address}");
    // The rate limits need each caller's IP address.
    let service = app.into_make_service_with_connect_info::<SocketAddr>();
    Ok(axum::serve(listener, service).await?)
}
