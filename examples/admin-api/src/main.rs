//! An admin backend: password login for administrators, a user list, and feature roles.

mod users;

use std::net::SocketAddr;
use std::time::Duration;

use axum::Router;
use example_support::{Example, admin as settings, variable};
use tower_keycloak::admin::AdminClient;
use tower_keycloak::login::{RateLimit, TokenRoutes};
use tower_keycloak::oauth::OAuthClient;
use tower_keycloak::roles::AdminRole;
use tower_keycloak::{AuthLayer, Config, Principal, Validator, WriteGuardLayer};

const MINUTE: Duration = Duration::from_secs(60);

fn router(config: &Config) -> example_support::Result<Router> {
    let auth = AuthLayer::new(Validator::new(config)?);
    #[cfg(feature = "dev-bypass")]
    let auth = auth.dangerous_dev_bypass()?;

    let login = TokenRoutes::new(OAuthClient::new(config)?, auth.clone())
        .gate(|user: &Principal| user.require_admin(AdminRole::Viewer).map(drop))
        .rate_limit(
            RateLimit::new()
                .per_account(30, MINUTE)
                .per_address(300, MINUTE),
        );

    let admin = AdminClient::new(config)?;
    let features =
        settings::feature_roles(admin.clone(), &settings::feature_roles_client("admin-api"));
    Ok(Router::new()
        .nest("/api/admin/users", users::routes(admin, features))
        .route_layer(WriteGuardLayer::new())
        .route_layer(auth.clone())
        .nest("/api/admin/auth", login.router())
        .layer(auth.cors(&variable("CORS_ORIGINS").unwrap_or_default())?))
}

#[tokio::main]
async fn main() -> example_support::Result {
    let (example, listener) = Example::start(include_str!("../realm.json")).await?;
    let app = router(&example.introspecting().roles(settings::role_policy()))?;
    example.announce(&[
        r#"ALICE=$(curl -s {url}/api/admin/auth/login -d '{"email":"alice@example.test","password":"alice-password"}' | cut -d'"' -f4)"#,
        r#"curl -i {url}/api/admin/auth/login -d '{"email":"carol@example.test","password":"carol-password"}' # 403"#,
        r#"curl -i {url}/api/admin/auth/me -H "Authorization: Bearer $ALICE" # 200"#,
        r#"CAROL=$(curl -s '{url}/api/admin/users?search=carol' -H "Authorization: Bearer $ALICE" | cut -d'"' -f4)"#,
        r#"curl -i {url}/api/admin/users/$CAROL/feature-roles -H "Authorization: Bearer $ALICE" -H 'Content-Type: application/json' -d '{"roles":["webhook:read"]}' # 200"#,
    ]);
    Ok(axum::serve(
        listener,
        app.into_make_service_with_connect_info::<SocketAddr>(),
    )
    .await?)
}
