//! The service's own handlers. Every library error converts into a refusal.

use axum::extract::rejection::JsonRejection;
use axum::extract::{Path, Query, State};
use axum::routing::get;
use axum::{Json, Router};
use serde::{Deserialize, Serialize};
use tower_keycloak::admin::{AdminClient, FeatureRoles};
use tower_keycloak::{Cause, Refusal};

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

async fn list(State(admin): State<AdminClient>, Query(filter): Query<Filter>) -> Reply<Vec<User>> {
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

type RolesBody = Result<Json<Roles>, JsonRejection>;

fn roles_in(body: RolesBody) -> Result<Vec<String>, Refusal> {
    let Json(body) =
        body.map_err(|error| Refusal::new(Cause::BadRequest).with_message(error.body_text()))?;
    Ok(body.roles)
}

async fn show_roles(features: State<FeatureRoles>, id: Path<String>) -> Reply<Roles> {
    Ok(Json(Roles {
        roles: features.of(&id).await?,
    }))
}

async fn grant(features: State<FeatureRoles>, id: Path<String>, body: RolesBody) -> Reply<Roles> {
    features.grant(&id, roles_in(body)?).await?;
    show_roles(features, id).await
}

async fn remove(features: State<FeatureRoles>, id: Path<String>, body: RolesBody) -> Reply<Roles> {
    features.remove(&id, roles_in(body)?).await?;
    show_roles(features, id).await
}
