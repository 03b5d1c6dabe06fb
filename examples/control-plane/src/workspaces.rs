use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::{delete, get, post};
use axum::{Json, Router};
use example_support::sql::refusal;
use serde::Deserialize;
use serde_json::{Value, json};
use tower_keycloak::accounts::{Account, Uuid};
use tower_keycloak::{Cause, Identity, Principal, Refusal};

use crate::access::Role;
use crate::{App, Result};

pub fn routes(app: &App) -> Router<App> {
    Router::new()
        .route("/v1/workspaces/{id}/members", post(add_member))
        .route(
            "/v1/workspaces/{id}/members/{user_id}",
            delete(remove_member),
        )
        .route_layer(app.needs("administer"))
        .route("/v1/workspaces", post(create))
        .route("/v1/me", get(me))
        // Where a workspace's own users learn their id.
        .route("/v1/workspaces/{id}/me", get(me))
}

async fn me(account: Account) -> Json<Value> {
    Json(json!({"id": account.id.to_string(), "username": account.username}))
}

#[derive(Deserialize)]
struct NewWorkspace {
    name: String,
    slug: String,
}

async fn create(
    State(app): State<App>,
    user: Principal,
    Json(new): Json<NewWorkspace>,
) -> Result<(StatusCode, Json<Value>)> {
    let is_label = new
        .slug
        .bytes()
        .all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'))
        && new.slug.trim_matches('-') == new.slug;
    if !is_label || !(1..=63).contains(&new.slug.len()) {
        return Err(Refusal::new(Cause::BadRequest)
            .with_message("Field `slug` must be a host name's label, in lower case"));
    }
    // The owner comes first: a crash in between must not leave a workspace that nobody owns.
    let id = Uuid::new_v4().to_string();
    app.roles
        .grant(&id, &user.identity(), Role::Owner, &user.identity())
        .await?;
    let insert = sqlx::query("INSERT INTO workspaces VALUES ($1, $2, $3, 'none')")
        .bind(&id)
        .bind(new.name)
        .bind(new.slug);
    if let Err(error) = insert.execute(&app.pool).await {
        app.roles
            .remove_all(&id, &user.identity(), &user.identity())
            .await?;
        return Err(refusal(error));
    }
    Ok((StatusCode::CREATED, Json(json!({"id": id}))))
}

#[derive(Deserialize)]
struct NewMember {
    user_id: String,
    role: Role,
}

async fn identity_of(app: &App, user_id: &str) -> Result<Identity> {
    let unknown = || Refusal::new(Cause::NotFound).with_message("Account not found");
    app.accounts
        .get(Uuid::parse_str(user_id).map_err(|_| unknown())?)
        .await?
        .link
        .ok_or_else(unknown)
}

async fn add_member(
    State(app): State<App>,
    Path(id): Path<String>,
    user: Principal,
    Json(new): Json<NewMember>,
) -> Result<StatusCode> {
    app.roles
        .grant(
            &id,
            &identity_of(&app, &new.user_id).await?,
            new.role,
            &user.identity(),
        )
        .await?;
    Ok(StatusCode::CREATED)
}

async fn remove_member(
    State(app): State<App>,
    Path((id, user_id)): Path<(String, String)>,
    user: Principal,
) -> Result<StatusCode> {
    let member = identity_of(&app, &user_id).await?;
    if member == user.identity() {
        return Err(Refusal::new(Cause::Conflict).with_message("Another owner must remove you"));
    }
    app.roles.remove_all(&id, &member, &user.identity()).await?;
    Ok(StatusCode::NO_CONTENT)
}
