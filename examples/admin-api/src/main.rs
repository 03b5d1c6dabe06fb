//! An admin backend: password login for administrators, a user list, and feature roles.

mod users;

use std::net::SocketAddr;
use std::time::Duration;

use axum::Router;
use example_support::{Example, admin as settings};
use tower_keycloak::login::{RateLimit, TokenRoutes};
use tower_keycloak::roles::AdminRole;
use tower_keycloak::{Keycloak, Principal, WriteGuardLayer};

const MINUTE: Duration = Duration::from_secs(60);

fn router(keycloak: &Keycloak) -> example_support::Result<Router> {
    let auth = keycloak.auth_layer();
    #[cfg(feature = "dev-bypass")]
    let auth = auth.dangerous_dev_bypass()?;

    let login = TokenRoutes::new(keycloak.oauth()?, auth.clone())
        .gate(|user: &Principal| user.require_admin(AdminRole::Viewer).map(drop))
        .rate_limit(
            RateLimit::new()
                .per_account(30, MINUTE)
                .per_address(300, MINUTE),
        );

    let admin = keycloak.admin()?;
    let features =
        settings::feature_roles(admin.clone(), &settings::feature_roles_client("admin-api"));
    Ok(Router::new()
        .nest("/api/admin/users", users::routes(admin, features))
        .route_layer(WriteGuardLayer::new())
        .route_layer(auth.clone())
        .nest("/api/admin/auth", login.router())
        .merge(keycloak.router())
        .layer(example_support::admin::cors(&auth)?))
}

#[tokio::main]
async fn main() -> example_support::Result {
    let (example, listener) = Example::start(include_str!("../realm.json")).await?;
    let config = example.introspecting().roles(settings::role_policy());
    let app = router(&Keycloak::builder(config).build()?)?;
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
