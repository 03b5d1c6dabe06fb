//! Local validation that notices logouts, disabled users and removed roles, on every replica.

use axum::routing::get;
use axum::{Json, Router};
use example_support::{Example, list, variable, with_store};
use serde_json::{Value, json};
use tower_keycloak::{Keycloak, Principal, RequireLayer};

async fn me(user: Principal) -> Json<Value> {
    let roles: Vec<_> = user.roles().collect();
    let (groups, organizations): (Vec<_>, Vec<_>) =
        (user.groups().collect(), user.organizations().collect());
    Json(json!({
        "subject": user.subject(), "username": user.username(),
        "roles": roles, "groups": groups, "organizations": organizations,
    }))
}

#[tokio::main]
async fn main() -> example_support::Result {
    let (example, listener) = Example::start(include_str!("../realm.json")).await?;
    // The single-page client obtains the tokens, so it is the one that Keycloak tells of logouts.
    let mut builder = with_store(Keycloak::builder(example.config.clone()))?
        .backchannel_logout(list("BACKCHANNEL_CLIENTS", "web"));
    if example.is_on_stand_in() || variable("KEYCLOAK_CLIENT_SECRET").is_some() {
        builder = builder.revocation();
    }
    let keycloak = builder.build()?;

    let app = Router::new()
        .route("/me", get(me))
        .route(
            "/admin",
            get("Welcome, admin\n").route_layer(RequireLayer::any_role(["admin"])),
        )
        .route_layer(keycloak.layer())
        .merge(keycloak.router());

    example.announce(&[
        "TOKENS=$(curl -s {issuer}/protocol/openid-connect/token -d 'grant_type=password&client_id=web&username=alice&password=alice-password')",
        r#"ACCESS=$(echo "$TOKENS" | cut -d'"' -f4)"#,
        r#"REFRESH=$(echo "$TOKENS" | sed 's/.*"refresh_token":"//; s/".*//')"#,
        r#"curl -i {url}/me -H "Authorization: Bearer $ACCESS" # 200"#,
        r#"curl -i {issuer}/protocol/openid-connect/logout -d "client_id=web&refresh_token=$REFRESH" # 204"#,
        r#"curl -i {url}/me -H "Authorization: Bearer $ACCESS" # 401"#,
    ]);
    Ok(axum::serve(listener, app).await?)
}
