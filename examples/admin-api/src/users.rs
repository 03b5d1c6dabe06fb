//! The service's own handlers. Every library error converts into a refusal.

use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::routing::get;
use axum::{Json, Router};
use serde::{Deserialize, Serialize};
use tower_keycloak::admin::{AdminClient, FeatureRoles};
use tower_keycloak::{Cause, JsonBody, Refusal};

type Reply<T> = Result<Json<T>, Refusal>;

pub fn routes(admin: AdminClient, features: FeatureRoles) -> Router {
    Router::new().route("/", get(list).with_state(admin)).route(
        "/{id}/feature-roles",
        get(show_roles)
            .post(grant)
            .delete(remove)
            .with_state(features),
    )
}

#[derive(Deserialize)]
struct Filter {
    search: Option<String>,
}

#[derive(Serialize)]
struct User {
    id: String,
    username: String,
    email: Option<String>,
    enabled: bool,
}

async fn list(
    State(admin): State<AdminClient>,
    filter: Result<Query<Filter>, QueryRejection>,
) -> Reply<Vec<User>> {
    let Query(filter) = filter.map_err(|error| bad_request(error.body_text()))?;
    let mut found = match filter.search {
        Some(text) => admin.users().search(&text),
        None => admin.users().list(),
    };
    let mut users = Vec::new();
    while let Some(user) = found.try_next().await? {
        users.push(User {
            id: user.id,
            username: user.username,
            email: user.email,
            enabled: user.enabled,
        });
    }
    Ok(Json(users))
}

#[derive(Serialize, Deserialize)]
struct Roles {
    roles: Vec<String>,
}

type UserPath = Result<Path<String>, PathRejection>;

fn user_id(path: UserPath) -> Result<String, Refusal> {
    let Path(id) = path.map_err(|error| bad_request(error.body_text()))?;
    Ok(id)
}

async fn roles_of(features: &FeatureRoles, id: &str) -> Reply<Roles> {
    let roles = features.of(id).await?;
    Ok(Json(Roles { roles }))
}

async fn show_roles(features: State<FeatureRoles>, path: UserPath) -> Reply<Roles> {
    roles_of(&features, &user_id(path)?).await
}

async fn grant(
    features: State<FeatureRoles>,
    path: UserPath,
    body: JsonBody<Roles>,
) -> Reply<Roles> {
    let id = user_id(path)?;
    features.grant(&id, &body.roles).await?;
    roles_of(&features, &id).await
}

async fn remove(
    features: State<FeatureRoles>,
    path: UserPath,
    body: JsonBody<Roles>,
) -> Reply<Roles> {
    let id = user_id(path)?;
    features.remove(&id, &body.roles).await?;
    roles_of(&features, &id).await
}

/// Gives one of axum's plain-text rejections the error body that every other refusal has.
fn bad_request(message: String) -> Refusal {
    Refusal::new(Cause::BadRequest).with_message(message)
}
