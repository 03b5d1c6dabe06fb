//! A product's API with its own user rows, on its way from bcrypt and home-made JWTs to Keycloak.

mod api;
mod seed;

use std::net::SocketAddr;
use std::time::Duration;

use axum::Router;
use axum::http::StatusCode;
use example_support::{Example, admin as settings, flag, variable, with_store};
use tower_keycloak::accounts::{LegacyTokens, RegistrationRoutes, SqlUserStore};
use tower_keycloak::admin::AdminClient;
use tower_keycloak::login::TokenRoutes;
use tower_keycloak::revocation::RevocationList;
use tower_keycloak::{Cause, Database, Keycloak};

const MINUTE: Duration = Duration::from_secs(60);

async fn set_up(example: &Example, uses_keycloak: bool) -> example_support::Result<Keycloak> {
    let client = settings::feature_roles_client("platform-api");
    let mut config = example
        .introspecting()
        .roles(settings::role_policy().client(&client));
    if !uses_keycloak {
        if variable("JWT_SECRET").is_none() {
            return Err("USE_KEYCLOAK: is false, which needs JWT_SECRET".into());
        }
        // With no Keycloak to remember logouts, the revocation list does.
        // A list refuses tokens that outlive its memory, and the old ones last a week.
        let week = Duration::from_secs(7 * 24 * 3600);
        config = config.revocations(RevocationList::builder().max_token_lifetime(week).build());
    }
    let users = SqlUserStore::open(&Database::new(&example.database_url())?).await?;
    let keeps_hashes = flag("DANGEROUS_KEEP_LEGACY_HASHES", false)?;
    let builder = with_store(Keycloak::builder(config))?.use_keycloak(uses_keycloak);
    let builder = builder.accounts(users, move |accounts, config| {
        let accounts = accounts
            .feature_roles(settings::feature_roles(AdminClient::new(config)?, &client))
            .dangerous_keep_legacy_hashes(keeps_hashes);
        Ok(match variable("JWT_SECRET").map(LegacyTokens::new) {
            Some(tokens) => accounts.legacy_tokens(tokens.roles(settings::default_feature_roles())),
            None => accounts,
        })
    });
    Ok(builder.build()?)
}

fn router(keycloak: &Keycloak) -> example_support::Result<Router> {
    let accounts = keycloak.accounts()?.clone();
    // This product's clients have always had 403 for a missing or bad token.
    let auth = keycloak.auth_layer().on_refusal(|refusal, response| {
        let is_about_a_login = matches!(
            refusal.cause(),
            Cause::InvalidCredentials | Cause::InvalidGrant
        );
        if refusal.status() == StatusCode::UNAUTHORIZED && !is_about_a_login {
            *response.status_mut() = StatusCode::FORBIDDEN;
        }
    });
    let limit = keycloak
        .rate_limit("login")
        .per_account(30, MINUTE)
        .per_address(600, MINUTE);
    let login = TokenRoutes::new(accounts.clone(), auth.clone()).rate_limit(limit.clone());
    let registration = RegistrationRoutes::new(accounts.clone(), auth.clone()).rate_limit(limit);
    Ok(api::routes()
        .route_layer(accounts.layer())
        .route_layer(auth.clone())
        .nest("/api/auth", login.router().merge(registration.router()))
        .merge(keycloak.router())
        .layer(example_support::admin::cors(&auth)?)
        .with_state(accounts))
}

#[tokio::main]
async fn main() -> example_support::Result {
    let (example, listener) = Example::start(include_str!("../realm.json")).await?;
    let uses_keycloak = flag("USE_KEYCLOAK", true)?;
    let keycloak = set_up(&example, uses_keycloak).await?;
    let accounts = keycloak.accounts()?;
    if uses_keycloak && let Err(refusal) = accounts.declare_attributes().await {
        tracing::warn!(%refusal, "declare the attributes under Realm settings > User profile");
    }
    if example.is_on_stand_in() {
        seed::legacy_users(accounts).await?;
    }
    let _delivery = accounts.spawn_delivery(Duration::from_secs(5));

    let app = router(&keycloak)?;
    example.announce(&[
        r#"GRACE=$(curl -s {url}/api/auth/login -d '{"email":"grace@example.test","password":"grace-old-password"}' | cut -d'"' -f4)"#,
        r#"curl -i {url}/api/me -H "Authorization: Bearer $GRACE" -X PATCH -H 'Content-Type: application/json' -d '{"city":"Arlington"}' # 200"#,
        r#"curl -i {url}/api/functions -H "Authorization: Bearer $GRACE" -X POST # 201"#,
        "curl -i {url}/api/me # 403",
        r#"curl -i {url}/api/auth/register -d '{"email":"ada@example.test","password":"correct horse battery","first_name":"Ada","last_name":"King"}' # 200"#,
    ]);
    Ok(axum::serve(
        listener,
        app.into_make_service_with_connect_info::<SocketAddr>(),
    )
    .await?)
}
