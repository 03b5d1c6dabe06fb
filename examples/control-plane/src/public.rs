//! What a page may ask about a workspace before anybody has logged in.

use std::fmt::Display;

use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::routing::get;
use axum::{Json, Router};
use serde::{Deserialize, Serialize};
use tower_keycloak::{Cause, Refusal};

use crate::hosted_auth::LoginDetails;
use crate::sql::refusal;
use crate::{App, Result};

pub fn routes() -> Router<App> {
    Router::new()
        .route("/v1/public/workspaces/by-slug/{slug}", get(by_slug))
        .route("/v1/public/workspaces/by-host", get(by_host))
        .route("/v1/public/workspaces/{id}/auth/public", get(by_id))
}

/// Gives axum's rejection our error body. On the other routes, a guard has read the path first.
fn bad_request(rejection: impl Display) -> Refusal {
    Refusal::new(Cause::BadRequest)
        .with_message(rejection.to_string())
        .with_detail("the path or the query is not what the route takes")
}

#[derive(Serialize)]
struct Workspace {
    id: String,
    name: String,
    slug: String,
    /// Present while the workspace has a realm of its own.
    #[serde(flatten)]
    login: Option<LoginDetails>,
}

async fn by_slug(
    State(app): State<App>,
    slug: Result<Path<String>, PathRejection>,
) -> Result<Json<Workspace>> {
    let slug = slug.map_err(bad_request)?.to_ascii_lowercase();
    let row = sqlx::query_as("SELECT id, name, auth FROM workspaces WHERE slug = $1").bind(&slug);
    let (id, name, auth): (String, String, String) =
        row.fetch_one(&app.pool).await.map_err(refusal)?;
    let login = (auth == "active").then(|| app.hosted.login_details(&id));
    Ok(Json(Workspace {
        login: login.transpose()?,
        id,
        name,
        slug,
    }))
}

#[derive(Deserialize)]
struct Host {
    host: String,
}

async fn by_host(
    State(app): State<App>,
    query: Result<Query<Host>, QueryRejection>,
) -> Result<Json<LoginDetails>> {
    let slug = app.hosted.sites.slug_in(&query.map_err(bad_request)?.host);
    let sql = "SELECT id FROM workspaces WHERE slug = $1 AND auth = 'active'";
    login_details(&app, sql, &slug.ok_or(Refusal::new(Cause::NotFound))?).await
}

async fn by_id(
    State(app): State<App>,
    id: Result<Path<String>, PathRejection>,
) -> Result<Json<LoginDetails>> {
    let sql = "SELECT id FROM workspaces WHERE id = $1 AND auth = 'active'";
    login_details(&app, sql, &id.map_err(bad_request)?).await
}

async fn login_details(app: &App, sql: &'static str, key: &str) -> Result<Json<LoginDetails>> {
    let id = sqlx::query_scalar(sql).bind(key).fetch_one(&app.pool);
    let id: String = id.await.map_err(refusal)?;
    app.hosted.login_details(&id).map(Json)
}
