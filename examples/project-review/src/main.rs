//! A trusted research environment: researchers submit outputs, and others check them.

mod api;
#[cfg(feature = "dev-bypass")]
mod dev_login;
mod input;
mod members;
mod outputs;
mod pages;
mod projects;
mod sql;

use std::error::Error;
use std::io::IsTerminal;

use axum::http::Uri;
use axum::{Router, middleware};
use sqlx::AnyPool;
use tokio::net::TcpListener;
use tower_keycloak::accounts::{Accounts, FieldMap, SqlUserStore, Uuid};
use tower_keycloak::login::Sessions;
use tower_keycloak::permissions::{Memberships, PermissionLayer, Permissions, ResourceRoles};
use tower_keycloak::roles::{Requirement, Source};
use tower_keycloak::{Cause, Config, Database, Keycloak, Redis, Refusal, Variables};
use tracing_subscriber::EnvFilter;

type Result<T, E = Refusal> = std::result::Result<T, E>;

#[derive(Clone)]
struct App {
    pool: AnyPool,
    accounts: Accounts,
    memberships: Memberships,
    permissions: Permissions,
    /// The path of the public URL, with no final slash. Every link starts with it.
    root: String,
}

impl App {
    fn needs(&self, permission: &str) -> PermissionLayer {
        self.permissions.on_path(permission, "project", "project")
    }
}

/// Who creates projects and assigns roles. That gives them no access to a project's outputs.
fn admins() -> Requirement {
    Requirement::any_role(["tre_admin"]).from_source(Source::Realm)
}

fn project_roles() -> ResourceRoles {
    ResourceRoles::new("project")
        .role("researcher", ["view", "submit"])
        .role("output_checker", ["view", "review"])
        .role("senior_checker", ["view", "review", "release"])
        .exclusive("researcher", "output_checker")
        .exclusive("researcher", "senior_checker")
}

async fn app(
    config: Config,
    public_url: &str,
    variables: &Variables,
) -> Result<Router, Box<dyn Error>> {
    let url = sql::url(variables);
    let database = Database::new(url)?;
    let sessions = Sessions::in_cookies(session_keys(variables));

    // Tokens are validated locally, unless KEYCLOAK_VALIDATION says otherwise.
    let mut builder = Keycloak::builder(config)
        // realm.json registers the URL that the logout page leads back to.
        .browser_login_with(public_url, |login| {
            login.sessions(sessions).post_logout_redirect()
        })
        // Whoever logs in gets an account, with no role on any project.
        .accounts(SqlUserStore::open(&database).await?, |accounts, _| {
            Ok(accounts.fields(FieldMap::basic()))
        });
    // The store remembers logouts, so that a copy of a session cookie stays refused.
    if let Some(url) = variables.get("REDIS_URL") {
        builder = builder.store(Redis::new(url)?);
    } else if let Some(url) = variables.get("DATABASE_URL") {
        builder = builder.store(Database::new(url)?);
    }
    #[cfg(feature = "dev-bypass")]
    let is_bypassed = dev_login::is_on(variables)?;
    #[cfg(feature = "dev-bypass")]
    if is_bypassed {
        builder = builder.auth_layer(|auth| {
            let bypassed = auth.dangerous_dev_bypass();
            bypassed.expect("`is_on` has checked the variables")
        });
    }
    let keycloak = builder.build()?;

    let memberships = Memberships::open(&database, [project_roles()]).await?;
    let app = App {
        // Our tables refer to the library's, and so come after them.
        pool: sql::open(url).await?,
        accounts: keycloak.accounts()?.clone(),
        permissions: Permissions::new(memberships.clone()),
        memberships,
        root: public_url
            .parse::<Uri>()?
            .path()
            .trim_end_matches('/')
            .into(),
    };
    let router = api::routes(&app)
        .merge(pages::routes(&app))
        .route_layer(app.accounts.layer())
        // This layer also checks the CSRF token of each write that comes with the session cookie.
        .route_layer(keycloak.layer());
    #[cfg(feature = "dev-bypass")]
    let router = match is_bypassed {
        true => dev_login::around(router, &app),
        false => router,
    };
    Ok(router
        .merge(keycloak.router())
        .merge(pages::stylesheet())
        .fallback(async || Refusal::new(Cause::NotFound))
        .layer(middleware::from_fn_with_state(
            app.clone(),
            pages::show_refusals,
        ))
        .with_state(app))
}

/// The first key seals new cookies, and the others still open older ones.
fn session_keys(variables: &Variables) -> Vec<String> {
    match variables.get("SESSION_KEYS") {
        Some(keys) => keys.split(',').map(Into::into).collect(),
        None => {
            tracing::warn!("SESSION_KEYS is not set, so sessions end with this process");
            vec![format!("{}{}", Uuid::new_v4(), Uuid::new_v4())]
        }
    }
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
    let app = app(Config::from_vars(&variables)?, public_url, &variables).await?;
    println!("listening on http://{address}");
    Ok(axum::serve(listener, app).await?)
}
