//! A platform whose workspaces have members, secrets, and a realm of their own.

mod access;
mod hosted_auth;
mod secrets;
mod workspaces;

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::http::request::Parts;
use example_support::{Example, variable};
use sqlx::AnyPool;
use tower_keycloak::accounts::{Accounts, FieldMap, SqlUserStore};
use tower_keycloak::permissions::{MemberRoles, PermissionLayer, Permissions};
use tower_keycloak::{Database, Keycloak, Origin, Principal, Refusal};

use crate::hosted_auth::HostedAuth;

const TABLES: &str = "
    CREATE TABLE IF NOT EXISTS workspaces (id TEXT PRIMARY KEY, name TEXT NOT NULL, slug TEXT NOT NULL UNIQUE, auth TEXT NOT NULL);
    CREATE TABLE IF NOT EXISTS secrets (workspace TEXT NOT NULL REFERENCES workspaces, key TEXT NOT NULL, value TEXT NOT NULL, PRIMARY KEY (workspace, key))";

type Result<T> = std::result::Result<T, Refusal>;

#[derive(Clone)]
struct App {
    pool: AnyPool,
    accounts: Accounts,
    roles: Arc<dyn MemberRoles>,
    permissions: Permissions,
    hosted: HostedAuth,
}

impl App {
    fn needs(&self, permission: &str) -> PermissionLayer {
        self.permissions.on_path(permission, "workspace", "id")
    }
}

/// A workspace's own tokens pass under `/v1/workspaces/{that workspace}/`, and nowhere else.
fn is_at_home(user: &Principal, request: &Parts) -> bool {
    matches!(user.origin(), Origin::Tenant(id) if request.uri.path().starts_with(&format!("/v1/workspaces/{id}/")))
}

fn router(app: App, keycloak: &Keycloak) -> Router {
    workspaces::routes(&app)
        .merge(secrets::routes(&app))
        .merge(hosted_auth::routes(&app))
        .route_layer(app.accounts.layer())
        .route_layer(keycloak.layer())
        .merge(keycloak.router())
        .merge(hosted_auth::public_routes())
        .with_state(app)
}

#[tokio::main]
async fn main() -> example_support::Result {
    let (example, listener) = Example::start(include_str!("../realm.json")).await?;
    let url = example.database_url();
    let (database, pool) = (
        Database::new(&url)?,
        example_support::sql::open(&url, TABLES).await?,
    );
    let keycloak = Keycloak::builder(example.config.clone())
        .tenants(is_at_home)
        .accounts(SqlUserStore::open(&database).await?, |accounts, _| {
            Ok(accounts.fields(FieldMap::basic()))
        })
        .build()?;
    let (roles, permissions) = access::open(&database).await?;
    let permissions = permissions
        .global_admin(&variable("PLATFORM_ADMIN_ROLE").unwrap_or_else(|| "platform_admin".into()));

    let tenants = keycloak.tenants()?;
    let hosted = HostedAuth::new(&example, pool.clone(), tenants.clone())?;
    // Other replicas' changes arrive through the database.
    let _following = tenants
        .follow(hosted.clone(), Duration::from_secs(2))
        .await?;
    tokio::spawn(hosted.clone().reconcile_forever());

    let app = router(
        App {
            pool,
            accounts: keycloak.accounts()?.clone(),
            roles,
            permissions,
            hosted,
        },
        &keycloak,
    );
    example.announce(&[
        "ALICE=$({login alice})",
        "BOB=$({login bob})",
        r#"ID=$(curl -s {url}/v1/workspaces -H "Authorization: Bearer $ALICE" -H 'Content-Type: application/json' -d '{"name":"Acme","slug":"acme"}' | cut -d'"' -f4)"#,
        r#"curl -i {url}/v1/workspaces/$ID/secrets -H "Authorization: Bearer $ALICE" -H 'Content-Type: application/json' -d '{"key":"API_KEY","value":"42"}' # 201"#,
        r#"curl -i {url}/v1/workspaces/$ID/secrets -H "Authorization: Bearer $BOB" # 403"#,
        r#"curl -i {url}/v1/workspaces/$ID/auth -X PUT -H "Authorization: Bearer $ALICE" -H 'Content-Type: application/json' -d '{"mode":"hosted"}' # 202"#,
        r#"curl -i {url}/v1/workspaces/$ID/auth -H "Authorization: Bearer $ALICE" # 200"#,
    ]);
    Ok(axum::serve(listener, app).await?)
}
