use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::{get, post};
use axum::{Extension, Json, Router};
use example_support::sql::refusal;
use serde::{Deserialize, Serialize};
use tower_keycloak::Principal;
use tower_keycloak::accounts::Account;
use tower_keycloak::permissions::{Permissions, Resource};

use crate::{App, Result};

/// A review refers to the account, not to the membership, and so outlasts it.
pub const TABLE: &str = "CREATE TABLE IF NOT EXISTS reviews (project TEXT NOT NULL, output TEXT NOT NULL, verdict TEXT NOT NULL, reviewer TEXT NOT NULL)";

pub fn routes(permissions: &Permissions) -> Router<App> {
    let needs = |permission| permissions.on_path(permission, "project", "project");
    Router::new()
        .route(
            "/api/projects/{project}/reviews",
            get(list).route_layer(needs("view")),
        )
        .route(
            "/api/projects/{project}/reviews",
            post(add).route_layer(needs("review")),
        )
        .layer(Extension(permissions.clone()))
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Verdict {
    Approve,
    Reject,
    Release,
}

#[derive(Deserialize)]
struct NewReview {
    output: String,
    verdict: Verdict,
}

async fn add(
    State(app): State<App>,
    Extension(permissions): Extension<Permissions>,
    Path(project): Path<String>,
    user: Principal,
    account: Account,
    Json(review): Json<NewReview>,
) -> Result<StatusCode> {
    let verdict = match review.verdict {
        Verdict::Approve => "approve",
        Verdict::Reject => "reject",
        Verdict::Release => {
            permissions
                .require(&user, "release", &Resource::new("project", &project))
                .await?;
            "release"
        }
    };
    let insert = sqlx::query("INSERT INTO reviews VALUES ($1, $2, $3, $4)")
        .bind(project)
        .bind(review.output);
    insert
        .bind(verdict)
        .bind(account.id.to_string())
        .execute(&app.pool)
        .await
        .map_err(refusal)?;
    Ok(StatusCode::CREATED)
}

#[derive(Serialize)]
struct Review {
    output: String,
    verdict: String,
    reviewer: String,
}

async fn list(State(app): State<App>, Path(project): Path<String>) -> Result<Json<Vec<Review>>> {
    let rows = sqlx::query_as(
        "SELECT output, verdict, reviewer FROM reviews WHERE project = $1 ORDER BY output",
    )
    .bind(project);
    let rows = rows.fetch_all(&app.pool).await.map_err(refusal)?;
    Ok(Json(
        rows.into_iter()
            .map(|(output, verdict, reviewer)| Review {
                output,
                verdict,
                reviewer,
            })
            .collect(),
    ))
}
