use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::{get, put};
use axum::{Json, Router};
use serde::Serialize;
use tower_keycloak::accounts::Uuid;
use tower_keycloak::permissions::Resource;
use tower_keycloak::roles::{Requirement, Source};
use tower_keycloak::{Cause, Identity, Principal, Refusal, RequireLayer};

use crate::{App, Result};

pub fn routes() -> Router<App> {
    Router::new()
        .route("/api/projects/{project}/members", get(history))
        .route(
            "/api/projects/{project}/members/{user_id}/{role}",
            put(assign).delete(remove),
        )
        .route_layer(RequireLayer::new(
            Requirement::any_role(["tre_admin"]).from_source(Source::Realm),
        ))
}

type Assignment = Path<(String, String, String)>;

async fn read(
    app: &App,
    Path((project, user_id, role)): Assignment,
) -> Result<(Resource, Identity, String)> {
    let unknown = || Refusal::new(Cause::NotFound).with_message("Account not found");
    let account = app
        .accounts
        .get(Uuid::parse_str(&user_id).map_err(|_| unknown())?)
        .await?;
    Ok((
        Resource::new("project", project),
        account.link.ok_or_else(unknown)?,
        role,
    ))
}

async fn assign(
    State(app): State<App>,
    admin: Principal,
    assignment: Assignment,
) -> Result<StatusCode> {
    let (project, member, role) = read(&app, assignment).await?;
    // The database keeps the two sides apart at any one time. This also keeps a past researcher
    // from checking their own work.
    let history = app.memberships.history(&project).await?;
    if role.ends_with("checker")
        && history
            .iter()
            .any(|past| past.member == member && past.role == "researcher")
    {
        return Err(Refusal::new(Cause::Conflict)
            .with_message("A researcher on this project cannot be its checker"));
    }
    app.memberships
        .grant(&project, &member, &role, &admin.identity())
        .await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn remove(
    State(app): State<App>,
    admin: Principal,
    assignment: Assignment,
) -> Result<StatusCode> {
    let (project, member, role) = read(&app, assignment).await?;
    app.memberships
        .remove(&project, &member, &role, &admin.identity())
        .await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Serialize)]
struct Entry {
    subject: String,
    role: String,
    granted_by: String,
    removed_by: Option<String>,
}

async fn history(State(app): State<App>, Path(project): Path<String>) -> Result<Json<Vec<Entry>>> {
    let history = app
        .memberships
        .history(&Resource::new("project", project))
        .await?;
    let entries = history.into_iter().map(|past| Entry {
        subject: past.member.subject,
        role: past.role,
        granted_by: past.granted.by.subject,
        removed_by: past.removed.map(|change| change.by.subject),
    });
    Ok(Json(entries.collect()))
}
