//! To keep the example short, values are stored as they are. Encrypt yours.

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::http::header::CACHE_CONTROL;
use axum::response::IntoResponse;
use axum::routing::{delete, get, post};
use axum::{Json, Router};
use serde::{Deserialize, Serialize};
use tower_keycloak::{Cause, JsonBody, Principal, Refusal};

use crate::sql::refusal;
use crate::{App, Result};

pub fn routes(app: &App) -> Router<App> {
    Router::new()
        .route(
            "/v1/workspaces/{id}/secrets",
            get(list).route_layer(app.needs("read")),
        )
        .route(
            "/v1/workspaces/{id}/secrets",
            post(set).route_layer(app.needs("write")),
        )
        .route(
            "/v1/workspaces/{id}/secrets/{key}",
            get(reveal).route_layer(app.needs("read")),
        )
        .route(
            "/v1/workspaces/{id}/secrets/{key}",
            delete(remove).route_layer(app.needs("delete")),
        )
}

#[derive(Serialize, Deserialize)]
struct Secret {
    key: String,
    value: String,
}

async fn list(State(app): State<App>, Path(id): Path<String>) -> Result<Json<Vec<String>>> {
    let keys =
        sqlx::query_scalar("SELECT key FROM secrets WHERE workspace = $1 ORDER BY key").bind(id);
    keys.fetch_all(&app.pool).await.map(Json).map_err(refusal)
}

async fn set(
    State(app): State<App>,
    Path(id): Path<String>,
    JsonBody(secret): JsonBody<Secret>,
) -> Result<StatusCode> {
    if !(1..=200).contains(&secret.key.len()) {
        return Err(
            Refusal::new(Cause::BadRequest).with_message("Field `key` must have 1 to 200 bytes")
        );
    }
    let sql = "INSERT INTO secrets VALUES ($1, $2, $3) ON CONFLICT (workspace, key) DO UPDATE SET value = $3";
    sqlx::query(sql)
        .bind(id)
        .bind(secret.key)
        .bind(secret.value)
        .execute(&app.pool)
        .await
        .map_err(refusal)?;
    Ok(StatusCode::CREATED)
}

async fn reveal(
    State(app): State<App>,
    Path((id, key)): Path<(String, String)>,
    user: Principal,
) -> Result<impl IntoResponse> {
    let value = sqlx::query_scalar("SELECT value FROM secrets WHERE workspace = $1 AND key = $2")
        .bind(&id)
        .bind(&key);
    let value = value.fetch_one(&app.pool).await.map_err(refusal)?;
    tracing::info!(
        workspace = id,
        key,
        issuer = user.issuer(),
        subject = user.subject(),
        "secret revealed"
    );
    Ok(([(CACHE_CONTROL, "no-store")], Json(Secret { key, value })))
}

async fn remove(
    State(app): State<App>,
    Path((id, key)): Path<(String, String)>,
) -> Result<StatusCode> {
    let delete = sqlx::query("DELETE FROM secrets WHERE workspace = $1 AND key = $2")
        .bind(id)
        .bind(key);
    delete
        .execute(&app.pool)
        .await
        .map(|_| StatusCode::NO_CONTENT)
        .map_err(refusal)
}
