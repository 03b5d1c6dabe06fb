//! Workspaces and their members.

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::{delete, get, post};
use axum::{Json, Router};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tower_keycloak::accounts::{Account, Uuid};
use tower_keycloak::permissions::Member;
use tower_keycloak::{Cause, JsonBody, Principal, Refusal};

use crate::access::{Role, workspace};
use crate::sql::refusal;
use crate::{App, Result};

pub fn routes(app: &App) -> Router<App> {
    Router::new()
        .route(
            "/v1/workspaces/{id}/members",
            get(list_members).post(set_role),
        )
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
    JsonBody(new): JsonBody<NewWorkspace>,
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
    if !(1..=200).contains(&new.name.trim().chars().count()) {
        return Err(Refusal::new(Cause::BadRequest)
            .with_message("Field `name` must have 1 to 200 characters"));
    }
    // The owner comes first: a crash in between must not leave a workspace that nobody owns.
    let id = Uuid::new_v4().to_string();
    app.roles
        .set_role(
            &workspace(&id),
            &user.identity(),
            Role::Owner.name(),
            &user.identity(),
        )
        .await?;
    let insert = sqlx::query("INSERT INTO workspaces VALUES ($1, $2, $3, 'none')")
        .bind(&id)
        .bind(new.name)
        .bind(new.slug);
    if let Err(error) = insert.execute(&app.pool).await {
        app.roles
            .remove_member(&workspace(&id), &user.identity(), &user.identity())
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

/// Adds a member, or changes a member's role.
async fn set_role(
    State(app): State<App>,
    Path(id): Path<String>,
    user: Principal,
    JsonBody(new): JsonBody<NewMember>,
) -> Result<StatusCode> {
    // A platform admin passes the guard for any id.
    let existing = sqlx::query("SELECT id FROM workspaces WHERE id = $1").bind(&id);
    existing.fetch_one(&app.pool).await.map_err(refusal)?;
    let (workspace, member) = (
        workspace(&id),
        app.accounts.identity_of(&new.user_id).await?,
    );
    // Otherwise the last owner could leave the workspace with none.
    if member == user.identity() && new.role != Role::Owner {
        let as_owner = Member::new(user.identity(), Role::Owner.name());
        if app.roles.members(&workspace).await?.contains(&as_owner) {
            return Err(
                Refusal::new(Cause::Conflict).with_message("Another owner must change your role")
            );
        }
    }
    app.roles
        .set_role(&workspace, &member, new.role.name(), &user.identity())
        .await?;
    Ok(StatusCode::CREATED)
}

#[derive(Serialize)]
struct ListedMember {
    user_id: Option<String>,
    role: String,
}

async fn list_members(
    State(app): State<App>,
    Path(id): Path<String>,
) -> Result<Json<Vec<ListedMember>>> {
    let mut listed = Vec::new();
    for member in app.roles.members(&workspace(&id)).await? {
        let id = app.accounts.id_of(&member.identity).await?;
        listed.push(ListedMember {
            user_id: id.map(|id| id.to_string()),
            role: member.role,
        });
    }
    Ok(Json(listed))
}

async fn remove_member(
    State(app): State<App>,
    Path((id, user_id)): Path<(String, String)>,
    user: Principal,
) -> Result<StatusCode> {
    let member = app.accounts.identity_of(&user_id).await?;
    if member == user.identity() {
        return Err(Refusal::new(Cause::Conflict).with_message("Another owner must remove you"));
    }
    app.roles
        .remove_member(&workspace(&id), &member, &user.identity())
        .await?;
    Ok(StatusCode::NO_CONTENT)
}
